"""Frames of rows for a bootstrap filter that has no controllers, each in one kernel call.

Recovery, the gate and the proposal's tuning look at every row of a cloud, so they rule this out.
"""

import math

import numpy as np

from nestrack.algorithms.base import KEYS_PER_STEP, MOVE, STAY
from nestrack.algorithms.particle.bootstrap import Bootstrap
from nestrack.control.calm import frame_plan
from nestrack.control.innovations import APART
from nestrack.control.stepping import FilterState, Purpose
from nestrack.control.supervisor import Supervisor
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.plans import bundle
from nestrack.kernels.core.threads import is_threaded
from nestrack.kernels.frames import bootstrap_rows as kernel
from nestrack.kernels.frames.calm import CLOCK, MOMENTS, PACE, RUN_SIZE
from nestrack.kernels.particles.resampling import STRATIFIED
from nestrack.kernels.posterior.scores import SUMS

# A kind of row is a float that holds a bit for each sensor.
_MOST_SENSORS, _MOST_KINDS = 48, 64


def has_cloud_rows(supervisor: Supervisor) -> bool:
    """Tell whether a supervisor's settings and model allow such frames."""
    algorithm, model = supervisor.stepper.filter, supervisor.stepper.model
    if type(algorithm) is not Bootstrap or not supervisor.has_no_controllers:
        return False
    needs_python = (
        model.rates or model.accumulators or algorithm.angles or supervisor.stepper.static
    )
    small = len(model.observations) <= _MOST_SENSORS
    return small and not needs_python and algorithm.scheme <= STRATIFIED


class CloudRows:
    def __init__(self, supervisor: Supervisor) -> None:
        algorithm, model = supervisor.stepper.filter, supervisor.stepper.model
        assert isinstance(algorithm, Bootstrap)
        self._supervisor, self._filter = supervisor, algorithm
        self.names = [*model.increments, *model.inputs, *model.observations]
        self._kinds: list[int] = []
        self._plan: Ints | None = None
        # The kernel's record has room for runs and sums, which nothing reads.
        self._runs_at = kernel.RECORD_END + len(model.inputs)
        self._sums_at = self._runs_at + RUN_SIZE * len(model.observations)

    @property
    def is_ready(self) -> bool:
        """Whether the next row could begin a frame."""
        supervisor, count = self._supervisor, self._filter.particle_count
        belief, busy = supervisor.now.belief, supervisor.provisional or is_threaded(count)
        if belief is None or busy or supervisor.rejuvenation.state.slow:
            return False
        return belief.arrays[0].shape[1] == count and supervisor.monitor.is_calm()

    def _new_plan(self) -> Ints:
        stepper, tapes = self._supervisor.stepper, self._filter.tapes
        stride = stepper.key(1, Purpose.STEP) - stepper.key(0, Purpose.STEP)
        own = bundle(
            *self._supervisor.diagnostics.innovations.scoring(),
            [self._filter.scheme, stride, Purpose.GATE * KEYS_PER_STEP, APART],
            self._kinds,
            *(tapes.advance(MOVE if kind & 1 else STAY, kind >> 1) for kind in self._kinds),
        )
        places = kernel.RECORD_END, self._runs_at, self._runs_at, self._sums_at
        peak = self._supervisor.monitor.surprise.peak_tape
        return frame_plan(stepper.model, self._filter.layout, places, [False] * 5, peak, own)

    def run(self, index: int, table: Reals) -> tuple[Reals, Reals]:
        """Take a table's leading rows, after row `index`. Return their estimates and ESS.

        The table and the estimates are as in `CalmRows.run`.
        """
        out = np.empty((len(table), MOMENTS + 2 * len(self._filter.model.states)))
        esses, done = np.empty(len(table)), 0
        while done < len(table):
            count, wanted = self._run_once(index + done, table[done:], out[done:], esses[done:])
            done += count
            if wanted < 0 or len(self._kinds) >= _MOST_KINDS:
                break
            self._kinds.append(wanted)
            self._plan = None
        return out[:done], esses[:done]

    def _run_once(self, index: int, table: Reals, out: Reals, esses: Reals) -> tuple[int, int]:
        supervisor, algorithm = self._supervisor, self._filter
        now, renewal, inputs = supervisor.now, supervisor.rejuvenation.state, algorithm.model.inputs
        assert now.belief is not None
        if self._plan is None:
            self._plan = self._new_plan()
        record = np.zeros(self._sums_at + SUMS * len(algorithm.model.observations))
        record[CLOCK], record[PACE] = now.t, supervisor.pace
        record[kernel.ESS : self._runs_at] = (
            now.belief.ess, algorithm.resample_below, renewal.loss, renewal.moves, renewal.wait,
            renewal.waited, -1, *(now.held.get(name, math.nan) for name in inputs),
        )  # fmt: skip
        old, old_summary, _ = now.belief.arrays
        clouds, summaries = (np.empty((2, *array.shape)) for array in (old, old_summary))
        count = kernel.bootstrap_frame(
            self._plan, supervisor.stepper.scalars, record, table, out, esses,
            supervisor.stepper.key(index + 1, Purpose.STEP), old, old_summary, clouds, summaries,
            supervisor.diagnostics.sums,
        )  # fmt: skip
        numbers = record.tolist()
        if count:
            last = (count - 1) % 2
            belief = algorithm.belief(clouds[last].copy(), summaries[last].copy(), 1)
            values = zip(inputs, numbers[kernel.RECORD_END :], strict=False)
            supervisor.now = FilterState(
                belief, numbers[CLOCK], {k: x for k, x in values if x == x}
            )
            supervisor.pace, renewal.loss = numbers[PACE], numbers[kernel.LOSS]
            renewal.moves, renewal.waited = int(numbers[kernel.MOVES]), int(numbers[kernel.WAITED])
        return count, int(numbers[kernel.WANTED])
