"""Rows that need no controller, taken a frame at a time by one kernel call.

While a filter is one Gaussian and nothing is in doubt, all that later replies depend on fits in a
short record, laid out as in `kernels.frames.calm`.
The rows of a frame may belong to different records.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nestrack.algorithms.one_gaussian import OneGaussian
from nestrack.control.history import History
from nestrack.control.recovery.frozen import FrozenState, Run
from nestrack.control.recovery.monitor import FitStatistics, MonitorState
from nestrack.control.selection import SelectionState
from nestrack.control.stepping import FilterState
from nestrack.control.supervisor import Supervisor
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.instructions import MEMORY
from nestrack.kernels.core.plans import bundle
from nestrack.kernels.frames.calm import (
    CLOCK,
    CREDIT,
    DOUBT,
    FIT_SIZE,
    GAUSSIAN,
    INDEX,
    MOMENTS,
    NEXT_TRIAL,
    PACE,
    RUN_SIZE,
    WAIT,
    WEIGHED,
)
from nestrack.kernels.posterior.scores import SUMS
from nestrack.kernels.tape.single_runs import MEMORY_HEADER
from nestrack.model import Model
from nestrack.model.tapes.scalars import ScalarLayout

# Up to this many nanoseconds of work, giving up the GIL and waiting for it would cost more.
_BRIEF = 50_000


def frame_plan(
    model: Model,
    layout: ScalarLayout,
    places: Sequence[int],
    flags: Sequence[bool],
    peak: Ints,
    own: Ints,
) -> Ints:
    """Return a frame kernel's plan, as in `kernels.frames.calm`. `own` is the filter's part."""
    sources, scalars = [], len(layout.places)
    for name, default in model.inputs.items():
        other = model.fallbacks.get(name)
        sources += [[*model.observations].index(other) if other else -1, default is None]
    named = model.states, model.columns, model.increments, model.inputs, model.observations
    shape = [
        *map(len, named), scalars, layout.inputs.start - len(model.increments),
        scalars + MEMORY_HEADER + peak[MEMORY], *places, *flags,
    ]  # fmt: skip
    return bundle(shape, sources, peak, own)


class CalmRows:
    """One model and one set of settings. `supervisor` must not have taken a row."""

    def __init__(self, supervisor: Supervisor, gaussian: OneGaussian) -> None:
        stepper, monitor = supervisor.stepper, supervisor.monitor
        self._model = model = stepper.model
        self._gaussian = gaussian
        self.names = [*model.increments, *model.inputs, *model.observations]
        """What a row's columns are, after its time."""
        self.out_width = MOMENTS + 2 * len(model.states)
        self._held_at = GAUSSIAN + gaussian.size
        self._fits_at = self._held_at + len(model.inputs)
        self._runs_at = self._fits_at + FIT_SIZE * len(model.observations)
        self._sums_at = self._runs_at + RUN_SIZE * len(model.observations)
        self.width = self._sums_at + SUMS * len(model.observations)
        self._layout = stepper.filter.layout
        self._flags: tuple[bool, ...] = ()
        self._surprise = monitor.surprise
        self.follow(supervisor)
        self.blank = np.zeros(self.width)
        """The record before any row."""
        self.pack(supervisor, 0, self.blank)

    def follow(self, supervisor: Supervisor) -> None:
        """Take on the parameters and the gate that are in force."""
        monitor = supervisor.monitor
        scalars, limits = supervisor.stepper.scalars, (monitor.margin, monitor.log_gate)
        self._numbers = np.concatenate([scalars, limits, self._gaussian.numbers(scalars)])
        flags = (
            supervisor.stepper.static, supervisor.selection is not None, supervisor.monitored,
            monitor.recovers, monitor.has_rivals,
        )  # fmt: skip
        if flags != self._flags:
            self._flags = flags
            self.__dict__.pop("_plan", None)

    @cached_property
    def _plan(self) -> Ints:
        places = self._held_at, self._fits_at, self._runs_at, self._sums_at
        peak, own = self._surprise.peak_tape, self._gaussian.plan
        return frame_plan(self._model, self._layout, places, self._flags, peak, own)

    def run(self, records: Reals, members: Ints, rows: Reals, out: Reals, first: int = 0) -> int:
        """Take rows from `first` until one needs a controller; return its number, or the count.

        `rows` is (count, 1 + names), with NaN for what is missing. `members` has the number of each
        one's record in `records`, (any, width), or -1. `out` is (count, out_width): the time, the
        log predictive density, and the states' means and sds. Nothing is bounds-checked.
        """
        gaussian, count = self._gaussian, len(rows)
        frame = gaussian.brief_frame if count * gaussian.work < _BRIEF else gaussian.frame
        while True:
            first = frame(self._plan, self._numbers, records, members, rows, out, first)
            if first == count:
                return first
            readings = rows[first, rows.shape[1] - len(self._model.observations) :].tolist()
            if not gaussian.learn_sensors(sum((y == y) << bit for bit, y in enumerate(readings))):
                return first
            del self._plan

    def check(self, records: Reals) -> None:
        """Raise ValueError unless rows could have left these records, as far as that matters."""
        if records.ndim != 2 or records.shape[1] != self.width:
            raise ValueError("its records don't fit its model")
        optional = np.zeros(self.width, bool)
        optional[CLOCK] = optional[self._held_at : self._fits_at] = True
        fits = records[:, self._fits_at : self._runs_at].reshape(-1, FIT_SIZE)
        runs = records[:, self._runs_at : self._sums_at].reshape(-1, RUN_SIZE)
        counts = records[:, [INDEX, WEIGHED, WAIT, NEXT_TRIAL]], fits[:, 3], runs[:, 1:]
        sound = (
            (np.isfinite(records) | (np.isnan(records) & optional)).all()
            and all(((x >= 0) & (x < 2**48)).all() for x in counts)
            and (records[:, PACE] >= 0).all()
            and (abs(records[:, CREDIT]) <= 2**20).all()
        )
        if not sound:
            raise ValueError("its records hold impossible numbers")

    def forget_fits(self, records: Reals) -> None:
        """Clear what records hold of how rows have fitted, the diagnostics included."""
        records[:, self._fits_at : self._runs_at] = records[:, self._sums_at :] = 0
        records[:, DOUBT] = 0

    def forget_repeats(self, records: Reals) -> None:
        records[:, self._runs_at : self._sums_at] = 0

    def sums(self, records: Reals) -> Reals:
        """Return the diagnostics' sums, as (records, observations, SUMS)."""
        return records[:, self._sums_at :].reshape(len(records), -1, SUMS)

    def pack(self, supervisor: Supervisor, index: int, record: Reals) -> bool:
        """Write the record of a supervisor after row `index`, or tell that it is not calm."""
        now, state, model = supervisor.now, supervisor.monitor.state, self._model
        if not supervisor.is_calm():
            return False
        flat = self._gaussian.flattened(now.belief) if now.belief else np.zeros(self._gaussian.size)
        counts = range(1, len(model.observations) + 1)
        if flat is None or not all(count in counts for count in state.baselines):
            return False
        choice = supervisor.selection.state if supervisor.selection else SelectionState()
        clock = now.t if now.belief else math.nan
        record[:GAUSSIAN] = (
            0, index, clock, supervisor.pace, state.doubt, state.credit,
            choice.rows, choice.strain, choice.wait, choice.next_trial,
        )  # fmt: skip
        record[GAUSSIAN : self._held_at] = flat
        rest = [now.held.get(name, math.nan) for name in model.inputs]
        for fit in map(state.baselines.get, counts):
            rest += (fit.mean, fit.deviation, fit.bar, fit.rows) if fit else [0] * FIT_SIZE
        for run in map(state.repeats.runs.get, model.observations):
            rest += (run.value, run.since, run.length) if run else [0] * RUN_SIZE
        record[self._held_at : self._sums_at] = rest
        record[self._sums_at :] = supervisor.diagnostics.sums.ravel()
        return True

    def unpack(self, record: Reals, supervisor: Supervisor) -> None:
        """Undo `pack`. What only particles use is left as it is."""
        model, numbers = self._model, record.tolist()
        _, _, clock, pace, doubt, credit, rows, strain, wait, next_trial = numbers[:GAUSSIAN]
        held = {name: x for name, x in zip(model.inputs, numbers[self._held_at :]) if x == x}  # noqa: B905
        baselines, runs = {}, {}
        for number, name in enumerate(model.observations):
            at = self._fits_at + FIT_SIZE * number
            mean, deviation, bar, count = numbers[at : at + FIT_SIZE]
            if count:
                baselines[number + 1] = FitStatistics(mean, deviation, bar, int(count))
            at = self._runs_at + RUN_SIZE * number
            value, since, length = numbers[at : at + RUN_SIZE]
            if length:
                runs[name] = Run(value, int(since), int(length))
        supervisor.now = FilterState(None, 0.0)
        if not math.isnan(clock):
            belief = self._gaussian.belief(record[GAUSSIAN : self._held_at])
            supervisor.now = FilterState(belief, clock, held)
        supervisor.pace, supervisor.history, supervisor.provisional = pace, History(), None
        supervisor.diagnostics.adopt(record[self._sums_at :].reshape(-1, SUMS).copy())
        supervisor.monitor.adopt(
            MonitorState(baselines, {}, doubt, 0, int(credit), FrozenState(runs))
        )
        if supervisor.selection:
            choice = SelectionState(False, int(rows), strain, int(wait), int(next_trial))
            supervisor.selection.state = choice
