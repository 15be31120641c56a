"""The row rules: how one row takes the filter from one state to the next.

A `Reading` carries every decision that was made about its row, so replaying readings from an old
state gives the same result, and changing a decision is editing a reading.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Annotated

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator

from nestrack.algorithms.base import (
    KEYS_PER_STEP,
    LOOSE,
    MOVE,
    START,
    STAY,
    Belief,
    Filter,
    Step,
    Widening,
)
from nestrack.algorithms.gradual import gradual_step
from nestrack.algorithms.rejuvenation import rejuvenate
from nestrack.algorithms.support import Support
from nestrack.errors import RowError
from nestrack.kernels.core.arrays import Reals
from nestrack.model.analysis.guide import GUIDE_SCALE, GUIDE_SHARE
from nestrack.model.language.graph import Node, leaves
from nestrack.model.language.rates import RESTART
from nestrack.model.tapes.scalars import ELAPSED, TIME

MOST_EFFORT, MOST_ROUNDS = 16, 40

# In a snapshot, a belief is its number in the list of stored beliefs.
StoredBelief = Annotated[
    Belief,
    PlainValidator(lambda number, info: info.context[number]),
    PlainSerializer(lambda belief, info: info.context.setdefault(belief, len(info.context))),
]
Count = Annotated[int, Field(ge=0, lt=2**48)]
Bits = Annotated[int, Field(ge=0)]
Bounded = Annotated[float, Field(ge=-1e100, le=1e100)]


class Purpose(IntEnum):
    """Each use of randomness at a row has keys of its own."""

    STEP, SPLIT, GUIDE, LEARN, GATE, TEMPER, SAMPLE, FORECAST = range(8)


@dataclass(slots=True)
class Reading:
    """A row as the model understands it, and how it is to be filtered."""

    index: Count
    t: float
    values: dict[str, float]
    observed: Bits
    """Bit i is set if observation i is present and has not been set aside."""
    shifts: bool
    """Whether the row has an increment."""
    truth: dict[str, float] | None = None
    split: Count = 0
    guided: bool = False
    effort: Annotated[int, Field(ge=1, le=MOST_EFFORT)] = 1
    rounds: Annotated[int, Field(ge=0, le=MOST_ROUNDS)] = 0
    """Unless 0, the observations are weighed gradually, in at most so many rounds."""
    widening: tuple[Annotated[float, Field(ge=0)], ...] = ()
    """The sd of the noise that is added to each column before they are."""
    sampled: bool = False
    """Where a Gaussian sum and particles take turns, whether it is the particles' turn."""
    renewed: Bits = 0
    """The columns in which particles are rejuvenated before the move."""
    params: dict[str, float] | None = None
    """Those that have been changed since, with the values that it was filtered with."""
    detections: list[dict[str, float | str]] | None = None
    """A scan of several targets."""

    @property
    def is_search(self) -> bool:
        """Whether it widened the belief to find a lost target. A challenge takes fewer rounds."""
        return bool(self.widening) and self.rounds == MOST_ROUNDS

    def take_decisions(self, other: "Reading") -> None:
        """Be filtered as a changed copy of this reading was."""
        for name in self.__slots__:
            setattr(self, name, getattr(other, name))


@dataclass(slots=True)
class FilterState:
    """Where the filter stands between two rows. The first has no belief, and its time is unused."""

    belief: StoredBelief | None
    t: float
    held: dict[str, float] = field(default_factory=dict)
    """The inputs that rows have given."""
    reported: bool = False
    """Whether the model has accumulators and a row at time `t` gave an observation."""


@dataclass(slots=True)
class Outcome:
    """What became of a reading."""

    filtered: FilterState
    status: str
    set_aside: int = 0
    """The bits of the observations that were not used."""
    withdrawn: Sequence[int] = ()
    """The indices of the rows that it undid."""
    innovations: dict[str, dict[str, float]] | None = None


class Stepper:
    """Applies readings to filter states, with the parameters that are now in force."""

    def __init__(self, algorithm: Filter, params: Mapping[str, float], seed: int) -> None:
        self.filter = algorithm
        self.model = model = algorithm.model
        self.splits = algorithm.splits or [()]
        """What a reading's `split` picks from: for a nested filter, the splits, then them loose."""
        if algorithm.nested:
            self.splits = [*self.splits, *((*split, LOOSE) for split in self.splits)]
        self._places = places = algorithm.layout.places
        digest = hashlib.sha256(str(seed).encode()).digest()
        self._seed = int.from_bytes(digest[:8]) >> 2

        # Where each name in a row goes: a place, and the bit of an observation.
        self.targets = {name: (places[name], 0) for name in (*model.inputs, *model.increments)}
        for bit, name in enumerate(model.observations):
            self.targets[name] = (places[f"y:{name}"], 1 << bit)
        given = {name: value for name, value in model.inputs.items() if value is not None}
        start = {GUIDE_SCALE: 1.0, GUIDE_SHARE: 0.1, **model.params, **params, **given}
        self.scalars = algorithm.layout.vector(start)
        self._inputs = algorithm.layout.inputs if model.inputs else None
        self.static = not model.proposal and all(
            node is model.graph.state(column) for column, node in model.transition.items()
        )

        self._awaited = {name for name in model.inputs if name not in given}
        self._needed_to_start = self._awaited_in(model.initial.values())
        self._needed_to_move = self._awaited_in(model.transition.values())
        self._needed_to_weigh = [self._awaited_in(y.parameters()) for y in model.marginals.values()]
        self._needed_to_propose = self._awaited_in(
            node for law in model.proposal.values() for node in law.parameters()
        )

    def _awaited_in(self, roots: Iterable[Node]) -> set[str]:
        if not self._awaited:
            return set()
        return self._awaited & {node.value for node in leaves(roots, "scalar")}

    def key(self, index: int, purpose: Purpose) -> int:
        return self._seed + index * _KEYS_PER_ROW + purpose * KEYS_PER_STEP

    def given(self, reading: Reading) -> int:
        """Return the bits of all that a row observed, whether set aside or not."""
        return sum(self.targets[name][1] for name in reading.values)

    def could_take(self, reading: Reading) -> bool:
        """Tell whether a stored reading fits the model."""
        model = self.model
        return (
            reading.values.keys() <= self.targets.keys()
            and reading.split < len(self.splits)
            and reading.observed >> len(model.observations) == 0
            and len(reading.widening) in (0, len(model.columns))
            and (reading.params or {}).keys() <= model.params.keys()
        )

    def fall_back(self, values: dict[str, float]) -> None:
        """Give each input that a row lacks the observation that the model names for it."""
        for name, observation in self.model.fallbacks.items():
            if observation in values:
                values.setdefault(name, values[observation])

    def varied(self, values: Mapping[str, float]) -> Reals:
        """Return the scalars in force, with some changed."""
        return self.filter.layout.vector(values, self.scalars)

    def check_inputs(self, before: FilterState, readings: Iterable[Reading]) -> None:
        """Raise RowError if an equation would read an input that no row has given."""
        if not self._awaited:
            return
        missing, started, t = (
            self._awaited - before.held.keys(),
            before.belief is not None,
            before.t,
        )
        for reading in readings if missing else ():
            moves = started and (reading.t > t or reading.shifts)
            lacking = missing & self._needed_to_move if moves else set()
            hint = "; the move uses the value held before this row, so send it in an earlier one"
            missing = missing - reading.values.keys()
            if not lacking:
                hint = ", here or in an earlier row"
                lacking = set() if started else missing & self._needed_to_start
                if moves and reading.observed:
                    lacking |= missing & self._needed_to_propose
                for bit, needed in enumerate(self._needed_to_weigh):
                    lacking |= missing & needed if reading.observed >> bit & 1 else set()
            if lacking:
                raise RowError(f"the model needs a value for {', '.join(sorted(lacking))}{hint}")
            started, t = True, reading.t

    def step_for(self, before: FilterState, reading: Reading, scalars: Reals | None = None) -> Step:
        """Return what the filter needs to know about a row."""
        scalars = (self.scalars if scalars is None else scalars).copy()
        scalars[TIME] = reading.t
        if reading.params:
            scalars = self.filter.layout.vector(reading.params, scalars)
        if before.belief is None:
            motion = START
        else:
            scalars[ELAPSED] = elapsed = reading.t - before.t
            motion = MOVE if (elapsed > 0 or reading.shifts) and not self.static else STAY
            if before.reported and elapsed > 0 and self.model.accumulators:
                scalars[self._places[RESTART]] = 1.0
        if self._inputs:
            for name, value in before.held.items():
                scalars[self._places[name]] = value
            scalars[self.filter.layout.held] = scalars[self._inputs]
        observed = reading.observed
        for name, value in reading.values.items():
            place, bit = self.targets[name]
            scalars[place] = value
            if bit & observed:
                scalars[place + 1] = 1.0
        key = self._seed + reading.index * _KEYS_PER_ROW
        split = self.splits[reading.split]
        return Step(
            motion,
            scalars,
            observed,
            key,
            split,
            reading.guided,
            reading.effort,
            reading.rounds,
            reading.sampled,
        )

    def advance(
        self, before: FilterState, reading: Reading, scalars: Reals | None = None
    ) -> FilterState:
        """Return the state after a row. Its belief may be void."""
        return self.complete(before, reading, self.step_for(before, reading, scalars))

    def complete(self, before: FilterState, reading: Reading, step: Step) -> FilterState:
        """Finish `advance`, given the step."""
        belief = before.belief
        if reading.renewed and belief:
            belief = self._rejuvenated(belief, reading, step)
        if reading.rounds and step.observed:
            key = self.key(reading.index, Purpose.TEMPER)
            widening = self.widening(belief, step, reading.widening)
            gradually = partial(gradual_step, self.filter, widening=widening, key=key)
            belief = self.filter.apply(belief, step, gradually)
        else:
            belief = self.filter.apply(belief, step)
        held = before.held
        if self._inputs:
            inputs = self.model.inputs
            held = held | {name: x for name, x in reading.values.items() if name in inputs}
        # An observation that was set aside still closes the accumulators' period.
        reported = bool(self.model.accumulators) and (
            self.given(reading) > 0 or (before.reported and reading.t == before.t)
        )
        return FilterState(belief, reading.t, held, reported)

    @cached_property
    def _support(self) -> Support:
        return Support(self.model, self.filter.layout)

    def bounds(self, belief: Belief | None, step: Step) -> Reals:
        """Return each column's prior bounds, as (columns, 2), unless it has moved out of them."""
        bounds = self._support.bounds(step.scalars)
        if belief is None:
            return bounds
        inside = (bounds[:, 0] <= belief.mean) & (belief.mean <= bounds[:, 1])
        return np.where(inside[:, None], bounds, [-np.inf, np.inf])

    def widening(self, belief: Belief | None, step: Step, spread: Sequence[float]) -> Widening:
        bounds = self.bounds(belief, step)
        return Widening(np.array(spread) if spread else np.zeros(len(bounds)), bounds)

    def _rejuvenated(self, belief: Belief, reading: Reading, step: Step) -> Belief:
        bounds, key = self.bounds(belief, step), self.key(reading.index, Purpose.TEMPER) + 8
        return rejuvenate(self.filter.running(belief), belief, reading.renewed, bounds, key)

    def replay(
        self, filtered: FilterState, reading: Reading, scalars: Reals | None = None
    ) -> FilterState:
        """Like `advance`, but where no particle survives the row, go on without it."""
        after = self.advance(filtered, reading, scalars)
        if void(after) and reading.observed:
            after = self.advance(filtered, unobserved(reading), scalars)
        return replace(after, belief=filtered.belief) if void(after) else after


_KEYS_PER_ROW = len(Purpose) * KEYS_PER_STEP


def loglik(filtered: FilterState) -> float:
    return filtered.belief.loglik if filtered.belief else -math.inf


def void(filtered: FilterState) -> bool:
    return filtered.belief is None or filtered.belief.loglik == -math.inf


def unobserved(reading: Reading) -> Reading:
    return replace(reading, observed=0)
