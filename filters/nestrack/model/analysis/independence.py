"""Find the blocks of inner states that are independent once the outer states' path is known.

They are the connected parts of the dependency graph with the outer states taken out. That needs
outer states that move by themselves: their values and their draws are then the same for a whole
group, and tie nothing together.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nestrack.errors import SettingsError
from nestrack.model.analysis.memo import once_per_model
from nestrack.model.language.calculus import AffineForms
from nestrack.model.language.components import components
from nestrack.model.language.distributions import Normal, expand_draws
from nestrack.model.language.graph import Node, leaves, walk
from nestrack.model.language.model import Model

# The search for a cut: the most outer states, and how many of the most read it tries at each turn.
_MOST_OUTER, _TRIED = 6, 6
# Groups are fewer than the particles of a block, so a state costs more as an outer one.
_OUTER_COST = 1.5


class Block(NamedTuple):
    columns: list[str]
    sensors: list[str]


@dataclass(frozen=True)
class Separation:
    """A model cut into an outer part and independent blocks."""

    outer: Block
    """Its sensors read no inner column."""
    blocks: list[Block]
    initial: dict[str, Node]
    transition: dict[str, Node]
    """Like `initial`, with every draw written in leaves."""

    def named(self, model: Model) -> list[list[str]]:
        """Return the blocks as settings give them: without hidden columns."""
        states = frozenset(model.states)
        return [found for x in self.blocks if (found := [c for c in x.columns if c in states])]

    def observed_blocks(self) -> int:
        return sum(bool(block.sensors) for block in self.blocks)

    def is_linear(self, model: Model, block: Block) -> bool:
        """Tell whether a Kalman filter is exact for a block, given the outer columns."""
        if not model.angles.isdisjoint(block.columns):
            return False
        own = {model.graph.state(column) for column in block.columns}
        forms = AffineForms(own.__contains__)
        for law in (model.observe[name] for name in block.sensors):
            if type(law) is not Normal or not forms(law.location()) or own & {*walk([law.scale()])}:
                return False
        for section in (self.transition, self.initial):
            roots = [section[column] for column in block.columns]
            draws = _draws(roots) - _draws(section[column] for column in self.outer.columns)
            forms = AffineForms((own | draws).__contains__)
            if any(draw.op != "gauss" for draw in draws) or not all(map(forms, roots)):
                return False
        return True


def _draws(roots: Iterable[Node]) -> set[Node]:
    return set(leaves(roots, "gauss", "uniform"))


def leaves_read(
    roots: Mapping[str, Sequence[Node]], among: Sequence[Node]
) -> dict[str, list[Node]]:
    """Return which of some nodes lie under each list of roots, in one pass over the graph."""
    masks = {node: 1 << i for i, node in enumerate(among)}
    for node in walk(root for nodes in roots.values() for root in nodes):
        mask = masks.get(node, 0)
        for arg in node.args:
            mask |= masks[arg]
        masks[node] = mask
    found: dict[str, list[Node]] = {}
    for name, nodes in roots.items():
        mask, found[name] = 0, []
        for node in nodes:
            mask |= masks[node]
        while mask:
            found[name].append(among[(mask & -mask).bit_length() - 1])
            mask &= mask - 1
    return found


class _Reads(NamedTuple):
    columns: list[str]
    draws: list[Node]


class _Tie(NamedTuple):
    """Inner columns that an equation keeps in one block."""

    place: str
    columns: list[str]
    by_noise: bool = False


class _Dependencies:
    """What each equation reads, with the transition written for some outer states."""

    def __init__(self, model: Model, outer: Sequence[str] = ()) -> None:
        self._columns, self._states = model.columns, frozenset(model.states)
        self._place_of = model.place_of
        moves = model.transition_for(outer) if outer and model.spec.noise else model.transition
        self.sections = {
            section: dict(zip(nodes, expand_draws(list(nodes.values())), strict=True))
            for section, nodes in (("transition", moves), ("initial", model.initial))
        }
        self.equations = {
            section: self._read({column: [node] for column, node in nodes.items()})
            for section, nodes in self.sections.items()
        }
        self.sensors = self._read({name: law.parameters() for name, law in model.observe.items()})

    @staticmethod
    def _read(roots: Mapping[str, Sequence[Node]]) -> dict[str, _Reads]:
        among = leaves((x for nodes in roots.values() for x in nodes), "state", "gauss", "uniform")
        return {
            name: _Reads(
                [x.value for x in found if x.op == "state"], [x for x in found if x.op != "state"]
            )
            for name, found in leaves_read(roots, among).items()
        }

    def with_hidden(self, states: Collection[str]) -> set[str]:
        """Return outer states with the hidden columns that they read, or that they decide."""
        outer, moves = set(states), self.equations["transition"]
        given = {draw for state in states for draw in moves[state].draws}
        read = {column for state in states for column in moves[state].columns}
        return outer | {
            column
            for column in self._columns
            if column not in self._states
            and outer.issuperset(x for x in moves[column].columns if x != column)
            and (column in read or given.issuperset(moves[column].draws))
        }

    def ties(self, outer: Collection[str]) -> list[_Tie]:
        ties = []
        for section, equations in self.equations.items():
            given = {draw for column in outer for draw in equations[column].draws}
            first_reader: dict[Node, str] = {}
            for column, (read, draws) in equations.items():
                if column not in outer:
                    named = column in self._states
                    place = self._place_of(section, column) if named else "a shared draw"
                    ties.append(_Tie(place, [column, *(x for x in read if x not in outer)]))
                    sharing = [first_reader.setdefault(x, column) for x in draws if x not in given]
                    ties.append(_Tie(place, [column, *sharing], by_noise=True))
        for name, (read, _) in self.sensors.items():
            ties.append(_Tie(self._place_of("observe", name), [x for x in read if x not in outer]))
        return ties

    def parts(self, outer: Collection[str], together: Iterable[Sequence[str]] = ()) -> list[Block]:
        """Return the independent blocks, where each list of `together` must also stay whole."""
        inner = [column for column in self._columns if column not in outer]
        number = {column: at for at, column in enumerate(inner)}
        lists = [*(tie.columns for tie in self.ties(outer)), *together]
        links = ((number[tied[0]], number[x]) for tied in lists for x in tied[1:])
        blocks = [Block([inner[at] for at in part], []) for part in components(len(inner), links)]
        home = {column: block for block in blocks for column in block.columns}
        for name, (read, _) in self.sensors.items():
            if block := next((home[x] for x in read if x in home), None):
                block.sensors.append(name)
        return blocks

    def with_drivers(self, states: Iterable[str]) -> set[str]:
        """Return these states and all that drive them; or too many, where that stops early."""
        found = set(pending := list(states))
        while pending and len(found) <= _MOST_OUTER:
            fresh = [
                x for x in self.equations["transition"][pending.pop()].columns if x not in found
            ]
            found.update(fresh)
            pending += fresh
        return found


def separate(
    model: Model, outer: Sequence[str], blocks: Sequence[Sequence[str]] | None = None
) -> Separation:
    """Return the smallest blocks under a split, or those given, which hold each inner state once.

    Raise SettingsError, naming the equation at fault, if they can't have separate clouds.
    """
    reads = _Dependencies(model, outer)
    columns = reads.with_hidden(outer)
    for state in outer:
        if inner := [x for x in reads.equations["transition"][state].columns if x not in columns]:
            raise SettingsError(
                f"filter.blocks: {model.place_of('transition', state)} reads the inner state "
                f"{inner[0]}, and blocks need outer states that move by themselves; make it outer"
            )
    if blocks is not None:
        _check_independent(reads.ties(columns), blocks)
    found = reads.parts(columns, blocks or ())
    taken = {name for block in found for name in block.sensors}
    own = Block(
        [column for column in model.columns if column in columns],
        [name for name in model.observations if name not in taken],
    )
    return Separation(own, found, reads.sections["initial"], reads.sections["transition"])


def _check_independent(ties: list[_Tie], blocks: Sequence[Sequence[str]]) -> None:
    """A hidden column has no block of its own, so it stands for the first state tied to it."""
    home = {state: (number, state) for number, block in enumerate(blocks) for state in block}
    housed = -1
    while housed < (housed := len(home)):
        for place, columns, by_noise in ties:
            homes = dict(home[x] for x in columns if x in home)
            if len(homes) > 1:
                a, b, *_ = homes.values()
                how = " through noise that they share" if by_noise else ""
                raise SettingsError(
                    f"filter.blocks: {place} couples {a} and {b}{how}, so their blocks are not "
                    "independent; put them in one block, or make one of them outer"
                )
            home |= {x: found for found in homes.items() for x in columns if x not in home}


def find_cut(model: Model) -> list[str]:
    """Return the few outer states that leave the smallest blocks; none if no such states help."""
    return list(_search(model)) if len(model.states) > 2 and not model.proposal else []


@once_per_model
def _search(model: Model) -> list[str]:
    """Take the most read states out of the largest block, one at a time with their drivers."""
    reads, states = _Dependencies(model), frozenset(model.states)
    equations = [*reads.equations["transition"].values(), *reads.sensors.values()]
    readers = Counter(column for equation in equations for column in equation.columns)

    def judge(outer: set[str]) -> tuple[float, list[str], set[str]]:
        """Return a cut's cost, the states of its largest block, and the cut."""
        blocks = reads.parts(reads.with_hidden(outer))
        largest = max(([x for x in b.columns if x in states] for b in blocks), key=len, default=[])
        useless = bool(outer) and sum(bool(block.sensors) for block in blocks) < 2
        return _OUTER_COST * len(outer) + len(largest) + useless * len(states), largest, outer

    best = _, largest, outer = judge(set())
    while _OUTER_COST * (len(outer) + 1) + 1 < best[0]:
        ranked = sorted(largest, key=lambda state: -readers[state])[:_TRIED]
        larger = (reads.with_drivers([*outer, state]) for state in ranked)
        trials = [judge(cut) for cut in larger if len(cut) <= _MOST_OUTER]
        if not trials:
            break
        _, largest, outer = found = min(trials, key=lambda trial: trial[0])
        best = min(best, found, key=lambda trial: trial[0])
    # A state that was taken for the sake of its drivers goes back in.
    for state in reversed([x for x in model.states if x in best[2]]):
        if state not in reads.with_drivers(fewer := best[2] - {state}):
            best = min(best, judge(fewer), key=lambda trial: trial[0])
    return [state for state in model.states if state in best[2]]
