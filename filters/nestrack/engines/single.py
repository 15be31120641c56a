"""The engine of a session that tracks one target."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from nestrack.algorithms.base import Belief
from nestrack.algorithms.registry import kinds_of
from nestrack.control import advice, lag
from nestrack.control.adjustment import Adjustment
from nestrack.control.calm import CalmRows
from nestrack.control.cloud_rows import CloudRows, has_cloud_rows
from nestrack.control.history import MOST_ROWS, MOST_SEGMENTS
from nestrack.control.recovery.budget import rescue_effort
from nestrack.control.stepping import FilterState, Purpose, Reading, Stepper, void
from nestrack.control.supervisor import ControlState, Provisional, Supervisor
from nestrack.engines.base import Engine, Reply, Stored
from nestrack.engines.calm_run import CalmRun
from nestrack.engines.calm_target import CalmTarget
from nestrack.engines.columns import RowColumns
from nestrack.engines.estimates import Estimates
from nestrack.errors import NestrackError, RowError
from nestrack.forecast import forecast
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.frames.calm import INDEX, MOMENTS
from nestrack.model import Model
from nestrack.model.tapes.evaluation import uniforms
from nestrack.posterior import find_modes
from nestrack.posterior.smoother import Smoother
from nestrack.posterior.trail import Trail
from nestrack.resolution import resolve
from nestrack.rows import CheckedRow, as_number
from nestrack.settings import Kind, Settings

# The Python objects of the controllers, around an array, and of a column's mean and std.
_STATE_BYTES, _ARRAY_BYTES, _COLUMN_BYTES = 2500, 160, 64


class Supervision(BaseModel):
    """All that is one target's own. The members of a fleet each have one."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)

    state: ControlState
    provisional: Provisional | None = None


class SingleTarget(Engine):
    def __init__(self, asked: Settings, model: Model, kinds: Sequence[Kind] = ()) -> None:
        self.model, self._states = model, model.states
        self.settings, self._filter = resolve(asked, model, kinds)
        self.kinds = kinds_of(self._filter)
        self._increments = frozenset(model.increments)
        self._wants_truth = self.settings.tuning.cost == "mse"
        self._trail: Trail | None = None
        self.reset()

    def reset(self) -> None:
        settings, stepper = self.settings, self._new_stepper()
        self._target = CalmTarget(Supervisor(stepper, settings, self._trail))
        supervisor = self._supervisor
        is_alone = not settings.fleet  # A frame of a fleet mixes its members' rows.
        self._cloud = CloudRows(supervisor) if is_alone and has_cloud_rows(supervisor) else None
        self._estimates = Estimates(supervisor, settings)
        self._names = stepper.targets
        self._index = 0
        """Of the last row that `take` was given."""
        self.plain_replies = not (
            settings.covariance or settings.innovations or self._estimates.readout
        )
        """Whether a calm row's reply needs nothing but what the frame kernel gives."""

    def _new_stepper(self) -> Stepper:
        return Stepper(self._filter, self.settings.params, self.settings.seed or 0)

    def _renew(self, target: Supervision) -> None:
        """Go on with a target's state, under a supervisor that is made afresh."""
        index = self._index
        self.reset()
        self.attach(target)
        self._index = index

    def configure(self, asked: Settings, given: Collection[str]) -> None:
        # What was learned of a parameter stays in force when its learning ends.
        ended = self.settings.tuning.params.keys() - asked.tuning.params.keys() - set(given)
        asked.params |= {k: x for k, x in self._supervisor.tuned().items() if k in ended}
        self.adjust(asked, given)

    def adjust(self, asked: Settings, given: Collection[str]) -> Adjustment:
        """Take on changed settings, and return what carries other targets' states over to them."""
        settings, target = resolve(asked, self.model, self.kinds)[0], self.detach()
        adjustment = Adjustment(self._supervisor.stepper, self.settings, settings, given)
        adjustment.apply(target.state)
        if target.provisional:
            adjustment.apply(target.provisional.before)
        self.settings = settings
        self._renew(target)
        return adjustment

    def diagnostics(self) -> dict[str, Any]:
        return advice.diagnose(self.model, self._supervisor.diagnostics.sums)

    def smoother(self, index: int) -> Smoother:
        smoother = Smoother(self._new_stepper(), index, self.settings.quantiles)
        self._trail = smoother.trail
        self._renew(self.detach())
        return smoother

    @property
    def _supervisor(self) -> Supervisor:
        return self._target.awake()

    @property
    def particle_count(self) -> int:
        return self._filter.particle_count

    @property
    def memory_bytes(self) -> int:
        settings, supervisor = self.settings, self._supervisor
        # A jump in time keeps a second history.
        beliefs = 4 + 2 * (MOST_SEGMENTS if settings.late else supervisor.least_segments)
        if settings.recovery:
            beliefs += 2 * rescue_effort(self._filter)
        if settings.ordering and settings.ordering.policy == "hedge":
            beliefs += len(self._filter.splits)
        rows = MOST_ROWS if settings.late else 32 * supervisor.least_segments
        window = 0 if settings.lag is None else lag.MOST_BYTES
        return beliefs * self._filter.belief_bytes + rows * self._row_bytes + window

    @property
    def _row_bytes(self) -> int:
        return 400 + 100 * len(self._names)

    def take(
        self, index: int, t: float | None, given: Mapping[str, Any], row: CheckedRow | None
    ) -> Reply:
        targets, values, ignored = self._names, {}, []
        for name, value in given.items():
            if type(value) is not float or value - value != 0:
                value = read_number(name, value, name in targets)
                if value is None:
                    continue
            if name in targets:
                values[name] = value
            else:
                ignored.append(str(name))
        if self.plain_replies and (estimate := self._target.take(index, t, values)):
            reply = self._estimates.calm(index, estimate, sorted(ignored))
        else:
            reply = self._supervised_reply(index, t, values, sorted(ignored), row)
        self._index = index
        return reply

    @property
    def table_columns(self) -> list[str] | None:
        if not self.plain_replies or self.settings.lag is not None:
            return None
        return self._cloud.names if self._cloud and self._cloud.is_ready else self._target.names

    def take_calm(self, index: int, columns: RowColumns) -> CalmRun | None:
        keyed = (at for at, key in enumerate(columns.keys) if key is not None)
        table = columns.table[: next(keyed)] if set(columns.keys) - {None} else columns.table
        if self._cloud:
            estimates, ess = self._cloud.run(index, table)
        else:
            estimates, ess = np.empty((len(table), MOMENTS + 2 * len(self._states))), None
            estimates = estimates[: self._target.run(index, table, estimates) if len(table) else 0]
        if not (count := len(estimates)):
            return None
        self._index = index + count
        return CalmRun(index + 1, columns.first(count), estimates, self._own_replies, ess)

    def _own_replies(self, first_index: int, estimates: Reals) -> list[Reply]:
        return [*map(self._estimates.calm, itertools.count(first_index), estimates.tolist())]

    def take_table(self, index: int, table: Reals, out: Reals) -> tuple[int, Reply | None]:
        count = self._target.run(index, table, out) if self.plain_replies else 0
        return count, self._estimates.calm(
            index + count, out[count - 1].tolist()
        ) if count else None

    def _supervised_reply(
        self,
        index: int,
        t: float | None,
        values: dict[str, float],
        ignored: list[str],
        row: CheckedRow | None,
    ) -> Reply:
        supervisor, observed = self._supervisor, 0
        for name in values:
            observed |= self._names[name][1]
        if self.model.fallbacks:
            supervisor.stepper.fall_back(values)
        first = supervisor.now.belief is None
        t = (0.0 if first else supervisor.now.t + 1) if t is None else t
        reading = Reading(index, t, values, observed, not self._increments.isdisjoint(values))
        if self._wants_truth and row and (truth := row.truth):
            reading.truth = {k: x for k, x in truth.items() if k in self._states and x is not None}

        earlier = None if first else supervisor.now.t
        outcome = supervisor.take(reading)
        return self._estimates.supervised(supervisor, reading, outcome, earlier, ignored)

    @property
    def calm(self) -> CalmRows | None:
        """What takes frames of calm rows, for any targets with these settings; if they have any."""
        return self._target.current_rows()

    def replies(self, first_index: int, estimates: Reals) -> list[Reply]:
        """Return the replies to calm rows, given what `CalmRows.run` wrote for records."""
        own, self._estimates.chances = self._estimates.chances, self._estimates.first_chances
        replies = self._own_replies(first_index, estimates)
        self._estimates.chances = own
        return replies

    def load(self, record: Reals) -> None:
        """Become the target that a record describes."""
        self._target.load(record)
        self._index, self._estimates.chances = int(record[INDEX]), self._estimates.first_chances

    def save(self, record: Reals) -> bool:
        """Write the target's whole state after the last `take` in a record, if it fits one."""
        return self._target.save(self._index, record)

    def forecast(self, horizon: float, index: int) -> dict[str, Any]:
        supervisor, now = self._supervisor, self._present(index)
        return forecast(
            supervisor.stepper, now, supervisor.pace, horizon, index, self._estimates.readout
        )

    def particles(self, count: int, index: int) -> dict[str, list[float]]:
        belief, key = (
            self._present(index).belief,
            self._supervisor.stepper.key(index, Purpose.SAMPLE),
        )
        assert belief is not None
        # Resampling leaves relatives side by side; shuffled, any part is a fair sample too.
        order = np.argsort(uniforms(1, count, key + 8)[0], kind="stable")
        sample = self._filter.sample(belief, count, key)[: len(self._states), order]
        return dict(zip(self._states, sample.tolist(), strict=True))

    def modes(self, index: int) -> list[dict[str, Any]]:
        belief = self._present(index).belief
        assert belief is not None
        return find_modes(self._filter, belief, self._supervisor.stepper.key(index, Purpose.SAMPLE))

    def _present(self, index: int) -> FilterState:
        """Return the present state: before the first row, the prior at time 0."""
        stepper, now = self._supervisor.stepper, self._supervisor.now
        if now.belief is None:
            reading = Reading(index, 0.0, {}, 0, False)
            stepper.check_inputs(now, (reading,))
            now = stepper.advance(now, reading)
            if void(now):
                raise NestrackError("`initial` gives NaN or infinity for every particle")
        return now

    @property
    def pace(self) -> float:
        """The usual time between moves, or 0 before the first."""
        return self._supervisor.pace

    def detach(self) -> Supervision:
        """Return the target's state, uncopied: `attach` another before the next row."""
        state, provisional = self._supervisor.export(), self._supervisor.provisional
        return Supervision.model_construct(state=state, provisional=provisional)

    def attach(self, target: Supervision) -> None:
        self._supervisor.resume(target.state, target.provisional)
        self._estimates.follow(self._supervisor)

    def held_bytes(self) -> int:
        """Return about how much memory the target's state takes now."""
        supervisor = self._supervisor
        state = supervisor.export()
        beliefs = {state.now.belief, state.selection.shadow if state.selection else None}
        beliefs.update(segment.start.belief for segment in state.history.segments)
        size = _STATE_BYTES + self._row_bytes * sum(len(x.readings) for x in state.history.segments)
        for belief in filter(None, beliefs):
            arrays = (getattr(array, "nbytes", 0) + _ARRAY_BYTES for array in belief.arrays)
            size += sum(arrays) + _COLUMN_BYTES * len(belief.mean)
        size += state.lag.size if state.lag else 0
        return size * (2 if supervisor.provisional else 1)

    def export(self) -> Stored:
        beliefs: dict[Belief, int] = {}
        fields = self.detach().model_dump(context=beliefs)
        return Stored(fields, [*map(self._filter.export, beliefs)])

    def restore(self, stored: Stored) -> None:
        beliefs = dict(enumerate(map(self._filter.rebuild, stored.arrays)))
        target = Supervision.model_validate(stored.fields, context=beliefs)
        self._supervisor.restore(target.state, target.provisional)
        self._estimates.follow(self._supervisor)


def read_number(name: str, value: object, known: bool) -> float | None:
    """Return a value as a float, or None if it is missing. Unknown names may carry anything."""
    try:
        return as_number(value)
    except ValueError as error:
        if known:
            raise RowError(f"values.{name}: {error}") from None
        return 0.0
