"""A model whose noise can be scaled, and what its equations say of how its sensors fail."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from nestrack.model.analysis.structure import observation_reads, transition_reads
from nestrack.model.language.components import components
from nestrack.model.language.distributions import Distribution, law_of
from nestrack.model.language.distributions.discrete import Count
from nestrack.model.language.distributions.overdispersed import Overdispersed
from nestrack.model.language.graph import Node, leaves, rewrite
from nestrack.model.language.model import Model

# Users can't write these names.
PROCESS_LEVEL, _SENSOR_LEVEL = "~process", "~level:"
_ABOUT_ZERO = ("student_t", "laplace")
_MOST_COORDINATES = 4


def core_of(law: Distribution) -> Distribution:
    """Return the part of a mixture that usually tells of the state: the heaviest, or the first."""
    telling = [
        (weight.value if weight.op == "const" else float("inf"), part)
        for weight, part in zip(law.args, law.parts, strict=False)
        if part.location().varying
    ]
    return core_of(max(telling, key=lambda pair: pair[0])[1]) if telling else law


def _widened(law: Distribution, level: Node) -> Distribution:
    """Return a distribution with its spread times a level; or itself, if it has none to scale."""
    parameters, kind = law.parameters(), law.kind
    if law.parts:
        parts = (_widened(x, level) if x.location().varying else x for x in law.parts)
        widened = [*law.args, *(node for part in parts for node in part.parameters())]
    elif kind in ("normal", "lognormal", *_ABOUT_ZERO):
        widened = [*parameters[:-1], parameters[-1] * level]
    elif kind == "truncated_normal":
        widened = [parameters[0], parameters[1] * level, *parameters[2:]]
    elif kind in ("gamma", "beta"):  # The mean stays.
        (a, b, *rest), square = parameters, level * level
        widened = [a / square, b * square if kind == "gamma" else b / square, *rest]
    elif kind == "von_mises":
        widened = [parameters[0], parameters[1] / (level * level)]
    elif kind == "uniform":
        more = (parameters[1] - parameters[0]) * (level - 1) / 2
        widened = [parameters[0] - more, parameters[1] + more]
    else:
        return law
    return law if widened == parameters else law.with_parameters(widened)


def _at_level(law: Distribution, level: Node) -> Distribution:
    return Overdispersed.by(law, level) if isinstance(law, Count) else _widened(law, level)


def _names(roots: Collection[Node], kind: str) -> set[str]:
    return {node.value for node in leaves(roots, kind)}


class LevelledModel(Model):
    """A model with a further parameter, its *level*, for the process noise and for each sensor.

    A level multiplies the stated sd, and is 1 by default. The levels are the last of the `params`.
    """

    def __init__(self, stated: Model) -> None:
        self.__dict__.update(stated.__dict__)
        self.stated, self.digest = stated, stated.digest + b"levels"
        self.levels = [PROCESS_LEVEL, *(_SENSOR_LEVEL + name for name in stated.observations)]
        self.params = {**stated.params, **dict.fromkeys(self.levels, 1.0)}

        moves = [stated.transition[state] for state in stated.columns if state[0] != "~"]
        draws = [x for x in leaves(moves, "draw") if law_of(x).kind in _ABOUT_ZERO]
        # Measured motion is not a guess. Where increments drive the state, as a gyro's do, more
        # process noise would predict the next reading better, and ruin the state.
        is_driven = not _names(moves, "scalar").isdisjoint(stated.unused_at_start)
        self._noises = set() if is_driven else {*leaves(moves, "gauss"), *draws}
        self.transition = self._scaled(stated.transition)
        self.rates = stated.rates and replace(stated.rates, moves=self._scaled(stated.rates.moves))

        # A sensor whose sd reads a state of its own sets its level by itself.
        located = _names([law.location() for law in stated.observe.values()], "state")
        self.observe, self.marginals = dict(stated.observe), dict(stated.marginals)
        for name, law in stated.observe.items():
            if name not in stated.constraints and _names([law.scale()], "state") <= located:
                level = stated.graph.scalar(_SENSOR_LEVEL + name)
                self.observe[name] = _at_level(law, level)
                self.marginals[name] = _at_level(stated.marginals[name], level)
        self.log_likelihood = {name: self._log_likelihood(name) for name in self.observations}

    def _scaled(self, transition: Mapping[str, Node]) -> dict[str, Node]:
        level = self.graph.scalar(PROCESS_LEVEL)

        def scale(node: Node, args: tuple[Node, ...]) -> Node | None:
            if node in self._noises:
                return level * node
            # Scaling a constant sd, rather than the draw, costs particles nothing.
            for sd, draw in (node.args, node.args[::-1]) if node.op == "mul" else ():
                if draw in self._noises and not sd.varying:
                    return sd * level * draw
            return None

        return dict(zip(transition, rewrite(list(transition.values()), scale), strict=True))

    def transition_for(self, first: Sequence[str]) -> dict[str, Node]:
        return self._scaled(self.stated.transition_for(first))

    def check_params(self, params: Mapping[str, float]) -> None:
        self.stated.check_params(params)

    def free_levels(self, learned: Collection[str]) -> list[bool]:
        """Tell of each level whether it does anything, and isn't learned as a parameter already."""
        stated, moves = self.stated, self.stated.transition.values()
        free = [bool(self._noises) and (not learned or _names(moves, "scalar").isdisjoint(learned))]
        for name, law in stated.observe.items():
            is_learned = learned and not _names([law.scale()], "scalar").isdisjoint(learned)
            free.append(self.observe[name] is not law and not is_learned)
        return free

    @cached_property
    def may_fall(self) -> list[bool]:
        """Tell of each level whether it may go below 1.

        A constraint always reads 0, so it always speaks for less process noise. A sensor that reads
        an input, such as a beacon's place, may have several sources in turn. An error that lasts
        for each of them then looks like small white noise from row to row.
        """
        given = {*self.stated.inputs, *self.stated.attributes}
        return [not self.constraints] + [
            not law.discrete and _names([law.location()], "scalar").isdisjoint(given)
            for law in self.stated.marginals.values()
        ]

    @cached_property
    def devices(self) -> list[list[int]]:
        """The sensors that may fail together: a vector's entries, or those that share their sd."""
        by_sd: dict[object, list[int]] = {}
        for at, (name, law) in enumerate(self.stated.marginals.items()):
            sd = core_of(law).scale()
            params = frozenset(_names([sd], "scalar") & self.stated.params.keys())
            if name not in self.constraints:
                by_sd.setdefault(
                    name.partition("[")[0] if "[" in name else params or sd, []
                ).append(at)
        return [
            members
            for source, members in by_sd.items()
            if len(members) > 1 and (not isinstance(source, Node) or self.is_one_fix(members))
        ]

    def is_one_fix(self, sensors: Sequence[int]) -> bool:
        """Tell whether some sensors are the coordinates of one fix, rather than second opinions."""
        names = [self.observations[at] for at in sensors]
        if len(names) > _MOST_COORDINATES:
            return False
        read = [_names([self.stated.marginals[name].location()], "state") for name in names]
        return "[" in names[0] or len(set().union(*read)) == sum(map(len, read))

    @cached_property
    def _reads(self) -> tuple[list[list[str]], dict[str, list[str]]]:
        return list(observation_reads(self.stated).values()), transition_reads(self.stated)

    def read_by(self, sensors: int) -> set[str]:
        """Return the columns that the sensors with these bits read."""
        return {c for bit, read in enumerate(self._reads[0]) if sensors >> bit & 1 for c in read}

    def seen_by(self, sensors: int) -> set[str]:
        """Return those, and the columns that move them, however indirectly."""
        seen = self.read_by(sensors)
        pending = list(seen)
        while pending:
            fresh = set(self._reads[1][pending.pop()]) - seen
            seen |= fresh
            pending += fresh
        return seen

    @cached_property
    def families(self) -> list[int]:
        """For each sensor, a number that it shares with those that can tell if it has frozen.

        They read a state that it does, or its rate; the coordinates of one fix can't.
        """
        count, first = len(self.observations), dict[str, int]()
        fixes = {at: x[0] for x in self.devices if self.is_one_fix(x) for at in x}
        links = []
        for at, law in enumerate(self.stated.marginals.values()):
            read = _names([law.location()], "state")
            for column in sorted(read.union(*(self._reads[1][x] for x in read))):
                other = first.setdefault(column, at)
                links += [(other, at)] if fixes.get(other, other) != fixes.get(at, at) else []
        numbers = {at: group[0] for group in components(count, links) for at in group}
        return [numbers[at] for at in range(count)]
