"""How one row takes a filter from one state to the next, when Python takes the step.

A `Reading` carries every decision that was made about its row, so replaying readings from an old
state gives the same result, and changing a decision is editing a reading.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial, reduce
from itertools import repeat
from struct import Struct
from typing import Any

import numpy as np

from nestrack.algorithms.base import KEYS_PER_STEP, LOOSE, Belief, Filter, Step, Widening
from nestrack.algorithms.regularisation import rejuvenate
from nestrack.algorithms.support import Support
from nestrack.control.plans import is_static, row_plan, unstarted_carried, value_names
from nestrack.errors import RowError
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.rows.opening import carry_one, open_one
from nestrack.kernels.rows.target_record import NULL
from nestrack.model.analysis.guide import GUIDE_SCALE, GUIDE_SHARE
from nestrack.model.analysis.levels import PROCESS_LEVEL
from nestrack.model.language.graph import Node, leaves

MOST_EFFORT, MOST_ROUNDS = 16, 40
_MISSING = repeat(math.nan)


class Purpose(IntEnum):
    """Each use of randomness at a row has keys of its own."""

    STEP, SPLIT, GUIDE, LEARN, GATE, TEMPER, SAMPLE, FORECAST = range(8)


@dataclass(slots=True)
class Reading:
    """A row as the model understands it, and how it is to be filtered."""

    index: int
    t: float
    values: dict[str, float]
    """One that is NULL is missing, but restarts its accumulators."""
    observed: int
    """Bit i is set if observation i is present and has not been set aside."""
    shifts: bool
    """Whether the row has an increment."""
    truth: dict[str, float] | None = None
    params: dict[str, float] | None = None
    """Those that have been changed since, with the values that it was filtered with."""
    detections: list[dict[str, float | str]] | None = None
    """A scan of several targets."""
    split: int = 0
    guided: bool = False
    effort: int = 1
    rounds: int = 0
    """Unless 0, the observations are weighed gradually, in at most so many rounds."""
    widening: tuple[float, ...] = ()
    """A jump: the sd of the noise that is added to each column before they are."""
    sampled: bool = False
    """Where a Gaussian sum and particles take turns, whether it is the particles' turn."""
    renewed: int = 0
    """The bits of the columns in which particles are rejuvenated before the move."""
    levels: tuple[float, ...] = ()
    """The factors on the sd of the process noise and of each sensor, unless all are 1."""
    wild: int = 0
    """The bits of the observations that the gate set aside."""
    stale: int = 0
    """The bits of those that were set aside as mere repeats."""

    def take_decisions(self, other: "Reading") -> None:
        """Be filtered as a changed copy of this reading was."""
        for name in self.__slots__:
            setattr(self, name, getattr(other, name))


@dataclass(slots=True)
class FilterState:
    """Where the filter stands between two rows. The first has no belief, and its time is unused."""

    belief: Belief | None
    t: float
    carried: Reals
    """The held inputs or NaN, the pending restarts, and the increments' times. Never written."""
    inputs: tuple[str, ...]

    @property
    def is_impossible(self) -> bool:
        """Whether it has no belief, or nothing survived its row."""
        return self.belief is None or self.belief.is_impossible

    @property
    def held(self) -> dict[str, float]:
        """The inputs that rows have given."""
        return {k: x for k, x in zip(self.inputs, self.carried.tolist(), strict=False) if x == x}


class Stepper:
    """Applies readings to filter states, with the parameters that are now in force."""

    def __init__(self, algorithm: Filter, params: Mapping[str, float], seed: int) -> None:
        self.filter = algorithm
        self.model = model = algorithm.model
        self.splits = algorithm.splits or [()]
        """What a reading's `split` picks from: for a nested filter, the splits, then them loose."""
        if algorithm.nested:
            self.splits = [*self.splits, *((*split, LOOSE) for split in self.splits)]
        places = algorithm.layout.places
        digest = hashlib.sha256(str(seed).encode()).digest()
        self._seed = int.from_bytes(digest[:8]) >> 2

        self.names = value_names(model)
        """What a row's numbers are, after its time."""
        self.bits = dict.fromkeys(self.names, 0)
        """Each name that a row may give, with its bit if it is an observation."""
        self.bits |= {name: 1 << bit for bit, name in enumerate(model.observations)}
        for name in model.constraints:
            del self.bits[name]
        self._increments = frozenset(model.increments)
        self._presence = [places[f"has:{name}"] for name in model.observations]
        self._pack_row = Struct(f"{1 + len(self.names)}d").pack_into
        given = {name: value for name, value in model.inputs.items() if value is not None}
        start = {GUIDE_SCALE: 1.0, GUIDE_SHARE: 0.1, **model.params, **params, **given}
        self.scalars = algorithm.layout.vector(start)
        bounds = model.bounds.readings({**model.params, **params})
        self._numbers = np.concatenate([self.scalars, [0.0, 0.0], bounds.ravel()])
        self._kernel_decides = bool(model.constraints) or bool(np.isfinite(bounds).any())
        first = places.get(PROCESS_LEVEL, 0)
        self.level_places = slice(first, first + 1 + len(model.observations))
        self.static = is_static(model)
        self.unstarted = FilterState(None, 0.0, unstarted_carried(model), tuple(model.inputs))
        self.switches = (0.0, False, False)
        """The settings `gate`, `adapt` and `recovery`, for a filter that adapts by itself."""

        self._awaited = {name for name in model.inputs if name not in given}
        self.awaits_inputs = bool(self._awaited)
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

    def key(self, index: int, purpose: int) -> int:
        return self._seed + index * _KEYS_PER_ROW + purpose * KEYS_PER_STEP

    @cached_property
    def _plan(self) -> Ints:
        return row_plan(self.model, self.filter.layout, {}, {})

    def reading(self, index: int, t: float, values: dict[str, float]) -> Reading:
        """Return a row as a reading. Its values must be among `bits`."""
        reading = Reading(index, t, values, 0, not self._increments.isdisjoint(values))
        reading.observed = self.given(reading)
        return reading

    def reading_at(self, index: int, row: Sequence[float]) -> Reading:
        """Undo `row_of`."""
        values, observed = {}, 0
        for name, value in zip(self.names, row[1:]):  # noqa: B905
            if value == value:
                values[name] = value
                observed |= self.bits.get(name, 0) if value != NULL else 0
        return Reading(index, row[0], values, observed, not self._increments.isdisjoint(values))

    def row_of(self, reading: Reading) -> Reals:
        row = np.empty(1 + len(self.names))
        self.write_row(row.data, reading.t, reading.values)
        return row

    def write_row(self, row: "memoryview[Any]", t: float, values: Mapping[str, float]) -> None:
        self._pack_row(row, 0, t, *map(values.get, self.names, _MISSING))

    def given(self, reading: Reading) -> int:
        """Return the bits of all that a row observed, whether set aside or not."""
        given = 0
        for name, value in reading.values.items():
            given |= self.bits.get(name, 0) if value != NULL else 0
        return given

    def could_take(self, reading: Reading) -> bool:
        """Tell whether a stored reading fits the model."""
        model = self.model
        return (
            reading.values.keys() <= self.bits.keys()
            and reading.split < len(self.splits)
            and (reading.observed | reading.wild) >> len(model.observations) == 0
            and len(reading.widening) in (0, len(model.columns))
            and len(reading.levels) in (0, 1 + len(model.observations))
            and (reading.params or {}).keys() <= model.params.keys()
        )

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
            copied = {x for x, y in self.model.fallbacks.items() if self._is_usable(reading, y)}
            missing = missing - reading.values.keys() - copied
            if not lacking:
                hint = ", here or in an earlier row"
                if any(self.model.fallbacks.get(name) in reading.values for name in missing):
                    hint += "; a reading outside its bounds can't stand in"
                lacking = set() if started else missing & self._needed_to_start
                if moves and reading.observed:
                    lacking |= missing & self._needed_to_propose
                for bit, needed in enumerate(self._needed_to_weigh):
                    lacking |= missing & needed if reading.observed >> bit & 1 else set()
            if lacking:
                raise RowError(f"the model needs a value for {', '.join(sorted(lacking))}{hint}")
            started, t = True, reading.t

    def _is_usable(self, reading: Reading, observation: str) -> bool:
        """Tell whether a row gives an observation, within its bounds."""
        bounds = self.model.bounds.readings(self.filter.layout.params(self.scalars))
        low, high = bounds[self.model.observations.index(observation)]
        value = reading.values.get(observation, NULL)
        return bool(value != NULL and low <= value <= high)

    def step_for(self, before: FilterState, reading: Reading, scalars: Reals | None = None) -> Step:
        """Return what the filter needs to know about a row."""
        scalars = self.scalars_for(reading, scalars)
        clock, row = math.nan if before.belief is None else float(before.t), self.row_of(reading)
        motion = open_one(self._plan, self._numbers, scalars, clock, before.carried, row)
        return self.opened(reading, motion, scalars)

    def scalars_for(self, reading: Reading, scalars: Reals | None = None) -> Reals:
        """Return new scalars with a row's parameters and levels, for a kernel to fill in."""
        scalars = (self.scalars if scalars is None else scalars).copy()
        if reading.params:
            scalars = self.filter.layout.vector(reading.params, scalars)
        if reading.levels:
            scalars[self.level_places] = reading.levels
        return scalars

    def opened(self, reading: Reading, motion: int, scalars: Reals) -> Step:
        """Return a row's step, once a kernel has filled in its scalars."""
        observed = reading.observed
        if observed.bit_count() != len(reading.values):
            for bit in bits_of(self.given(reading) & ~observed):
                scalars[self._presence[bit]] = 0.0
        if self._kernel_decides:
            observed = sum([1 << bit for bit, place in enumerate(self._presence) if scalars[place]])
        return Step(
            motion, scalars, observed, self._seed + reading.index * _KEYS_PER_ROW,
            self.splits[reading.split], reading.guided, reading.effort, reading.rounds,
            reading.sampled, *self.switches,
        )  # fmt: skip

    def advance(
        self, before: FilterState, reading: Reading, scalars: Reals | None = None
    ) -> FilterState:
        """Return the state after a row. It may be impossible."""
        return self.complete(before, reading, self.step_for(before, reading, scalars))

    def complete(self, before: FilterState, reading: Reading, step: Step) -> FilterState:
        """Finish `advance`, given the step."""
        belief = before.belief
        if reading.renewed and belief:
            belief = self._rejuvenated(belief, reading, step)
        if reading.rounds and step.observed:
            key = self.key(reading.index, Purpose.TEMPER)
            widening = self.widening(belief, step, reading.widening)
            gradually = partial(self.filter.step_widened, widening=widening, key=key)
            belief = self.filter.apply(belief, step, gradually)
        else:
            belief = self.filter.apply(belief, step)
        carried = before.carried
        if len(carried):
            carried, row = carried.copy(), self.row_of(reading)
            carry_one(self._plan, self._numbers, step.scalars, carried, row, step.motion)
        return FilterState(belief, reading.t, carried, before.inputs)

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

    def widening(self, belief: Belief | None, step: Step, spread: Iterable[float]) -> Widening:
        bounds = self.bounds(belief, step)
        return Widening(np.array(list(spread) or [0.0] * len(bounds)), bounds)

    def _rejuvenated(self, belief: Belief, reading: Reading, step: Step) -> Belief:
        bounds, key = self.bounds(belief, step), self.key(reading.index, Purpose.TEMPER) + 8
        return rejuvenate(self.filter.running(belief), belief, reading.renewed, bounds, key)

    def replay(
        self, filtered: FilterState, reading: Reading, scalars: Reals | None = None
    ) -> FilterState:
        """Like `advance`, but where no particle survives the row, go on without it."""
        after = self.advance(filtered, reading, scalars)
        if after.is_impossible and reading.observed:
            after = self.advance(filtered, unobserved(reading), scalars)
        return replace(after, belief=filtered.belief) if after.is_impossible else after

    def replay_all(self, filtered: FilterState, readings: Iterable[Reading]) -> FilterState:
        return reduce(self.replay, readings, filtered)


_KEYS_PER_ROW = len(Purpose) * KEYS_PER_STEP


def unobserved(reading: Reading) -> Reading:
    return replace(reading, observed=0)


def bits_of(bits: int) -> list[int]:
    """Return the numbers of the bits that are set."""
    found = []
    while bits:
        found.append((bits & -bits).bit_length() - 1)
        bits &= bits - 1
    return found


def as_bits(flags: Iterable[object]) -> int:
    return sum(1 << at for at in np.flatnonzero(np.asarray(flags)).tolist())
