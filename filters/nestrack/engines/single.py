"""The engine of a session that tracks one target."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from nestrack.algorithms.registry import kinds_of
from nestrack.control import advice, lag
from nestrack.control.adaptation.budget import rescue_effort
from nestrack.control.adjustment import Adjustment
from nestrack.control.clock import unit_note
from nestrack.control.gaussian_rows import GaussianRows
from nestrack.control.stepping import FilterState, Purpose, Reading, Stepper
from nestrack.control.target import Target, TargetState
from nestrack.control.timeline import MOST_ROWS, MOST_SPANS, Timeline
from nestrack.engines.base import Engine, Reply, Stored
from nestrack.engines.columns import RowColumns
from nestrack.engines.estimates import Estimates
from nestrack.engines.runs import Run
from nestrack.engines.stored.target import Tracked, export_tracked, restore_tracked
from nestrack.errors import NestrackError, RowError
from nestrack.forecast import PlannedRow, forecast, forecast_along
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.rows.target_record import NULL, TIME
from nestrack.model import Model
from nestrack.model.analysis.levels import LevelledModel
from nestrack.model.tapes.evaluation import uniforms
from nestrack.posterior import find_modes
from nestrack.posterior.beliefs import Beliefs
from nestrack.posterior.readout import own_scalars
from nestrack.posterior.smoother import Smoother
from nestrack.posterior.trail import Trail
from nestrack.resolution import resolve
from nestrack.rows import CheckedRow, as_number
from nestrack.settings import Kind, Settings


class SingleTarget(Engine):
    def __init__(self, asked: Settings, model: Model, kinds: Sequence[Kind] = ()) -> None:
        self.model, self._states = model, model.states
        self.settings, self._filter = resolve(asked, LevelledModel(model), kinds)
        self.kinds = kinds_of(self._filter)
        self._wants_truth = self.settings.tuning.cost == "mse"
        self._trail: Trail | None = None
        self.reset()

    def reset(self) -> None:
        settings, stepper = self.settings, self._new_stepper()
        self.target = target = Target(stepper, settings, self._trail)
        self.layout = layout = target.layout
        self._timeline = Timeline(target, settings.late, stepper.reading_at)
        self.estimates = Estimates(target, settings)
        one_by_one = settings.innovations or settings.quantiles or settings.lag is not None
        self.rows: GaussianRows | None = None if one_by_one else target.rows
        """What takes tables of rows, for any targets with these settings, if they allow that."""
        needs_more = one_by_one or self.estimates.is_wide or settings.late or self._wants_truth
        self._particles = None if needs_more else target.particles
        self._row, self._numbers = target.stepped.arrays[-1][None], target.stepped.row
        self._blank, self._out = (
            np.full(self._row.size, math.nan).data,
            np.empty((1, layout.wide_width)),
        )
        self._places = {x: at for at, x in enumerate(stepper.names, 1) if x in stepper.bits}
        self.latest_estimates = self._out[:0]
        """Of the last row or run."""
        self._latest_row = math.nan, [math.nan] * self._row.size
        """The clock before the last row that `take` had, and its numbers."""

    def _new_stepper(self) -> Stepper:
        return Stepper(self._filter, self.settings.params, self.settings.seed or 0)

    def _renew(self, tracked: Tracked) -> None:
        """Go on from a state, with a target that is made afresh."""
        self.reset()
        self.attach(tracked)

    def configure(self, asked: Settings, given: Collection[str]) -> None:
        # What was learned of a parameter stays in force when its learning ends.
        ended = self.settings.tuning.params.keys() - asked.tuning.params.keys() - set(given)
        asked.params |= {k: x for k, x in self.target.stepped.tuned().items() if k in ended}
        self.adjust(asked, given)

    def adjust(self, asked: Settings, given: Collection[str]) -> Adjustment:
        """Take on changed settings, and return what carries other targets' states over to them."""
        settings, tracked = resolve(asked, self.layout.model, self.kinds)[0], self.detach()
        adjustment = Adjustment(
            self.layout, self.target.stepped.fresh, self.settings, settings, given
        )
        tracked.adjust(adjustment, bool(settings.late))
        self.settings = settings
        self._renew(tracked)
        return adjustment

    def diagnostics(self) -> dict[str, Any]:
        belief, params = self.target.now.belief, self.params_in_force
        blocks = self.layout.blocks(self.target.record)
        return advice.diagnose(self.model, params, blocks, [belief.mean] if belief else [])

    @property
    def params_in_force(self) -> dict[str, float]:
        return self._filter.layout.params(self.target.stepper.scalars)

    def smoother(self, index: int) -> Smoother:
        smoother = Smoother(self._new_stepper(), index, self.settings)
        self._trail = smoother.trail
        self._renew(self.detach())
        return smoother

    @property
    def particle_count(self) -> int:
        return self._filter.particle_count

    @property
    def memory_bytes(self) -> int:
        settings, segments = self.settings, self.target.stepped.segments_kept
        # A leap in time keeps a second past.
        states = 2 * (1 + MOST_SPANS * bool(settings.late))
        beliefs = 2 + states + 2 * segments
        if settings.recovery:
            beliefs += 2 * rescue_effort(self._filter)
        if settings.ordering and settings.ordering.policy == "hedge":
            beliefs += len(self._filter.splits)
        rows = MOST_ROWS if settings.late else 32 * segments
        window = 0 if settings.lag is None else lag.MOST_BYTES
        records = 8 * states * (self.layout.width + self.layout.bank_width)
        return beliefs * self._filter.belief_bytes + rows * self.row_bytes + window + records

    @property
    def row_bytes(self) -> int:
        return 400 + 100 * self._row.size

    def take(
        self, index: int, t: float | None, given: Mapping[str, Any], row: CheckedRow | None
    ) -> Reply:
        target, numbers, places, ignored = self.target, self._numbers, self._places, []
        numbers[:] = self._blank
        for name, value in given.items():
            if type(value) is not float or value - value != 0:
                is_null = value is None and name in self.model.restarted_by_null
                value = NULL if is_null else read_number(name, value, name in places)
                if value is None:
                    continue
            if name in places:
                numbers[places[name]] = value
            else:
                ignored.append(str(name))
        if t is not None:
            numbers[0] = t

        reply: Any = None
        particles = self._particles
        if self.keeps_beliefs:
            self._latest_row = target.clock, self._row[0].tolist()
        if not target.was_stepped:
            if self.rows and self._take_table(index - 1, self._row, self._out):
                reply = self.estimates.of_one(index, self._out)
        elif particles and not self._timeline.leap and target.take_particles(index):
            self.latest_estimates, found = particles.estimates, particles.found.tolist()
            reply = self.estimates.of_step(index, found, found[-1], particles.sampler)
        reply = reply or self._placed_reply(index, t, row)
        if ignored:
            reply["ignored"] = sorted(ignored)
        return reply  # type: ignore[no-any-return]

    def _placed_reply(self, index: int, t: float | None, row: CheckedRow | None) -> Reply:
        """Take a row whose time may be late or leap ahead, and whose step may need Python."""
        clock = self.target.clock
        is_first = math.isnan(clock)
        t = (0.0 if is_first else clock + 1) if t is None else t
        self._numbers[0] = t
        reading = self.target.stepper.reading_at(index, self._numbers.tolist())
        values = reading.values
        if self._wants_truth and row and (truth := row.truth):
            reading.truth = {k: x for k, x in truth.items() if k in self._states and x is not None}
        own, newest, withdrawn = self._timeline.take(reading)

        move: dict[str, float] = {}
        if self.estimates.readout and not t < clock:
            move = own_scalars(self.model, values, 0.0 if is_first else t - clock)
        reply = self.estimates.of_outcome(index, own, newest, move)
        self.latest_estimates = newest.estimate[None]
        if is_first and (note := self.first_note(t, values)):
            reply["note"] = note
        if withdrawn:
            reply["withdrawn"] = list(withdrawn)
        return reply

    def first_note(self, t: float, values: Mapping[str, float]) -> str:
        """Return any remark on a target's first row."""
        unused = [name for name in self.model.unused_at_start if values.get(name)]
        note = "" if self.settings.time_unit else unit_note(t)
        return note or (self.model.start_note(unused) if unused else "")

    @property
    def table_columns(self) -> list[str] | None:
        return self.target.stepper.names if self.rows else None

    def _take_table(self, index: int, table: Reals, out: Reals) -> int:
        """Take the leading rows that need no Python, after the row with this index."""
        target, timeline, done = self.target, self._timeline, 0
        if math.isnan(target.clock) or timeline.leap:  # A first row's reply may need a note.
            return 0
        if not timeline.late:
            done = target.take_table(table, out, index)
        while timeline.late and done < len(table):
            span = timeline.next_span()
            part = slice(done, min(done + target.span_rows - span.count, len(table)))
            if count := target.take_table(table[part], out[part], index + done):
                taken = table[done : done + count].copy()
                taken[:, 0] = out[done : done + count, TIME]
                timeline.keep_table(span, index + done + 1, taken)
            if (done := done + count) < part.stop:
                break
        if done:
            self.latest_estimates = out if done == len(out) else out[:done]
        return done

    @property
    def estimate_width(self) -> int:
        is_wide = self.estimates.is_wide or self.keeps_beliefs
        return self.layout.wide_width if is_wide else self.layout.estimate_width

    def take_run(self, index: int, columns: RowColumns) -> Run | None:
        keyed = (at for at, key in enumerate(columns.keys) if key is not None)
        table = columns.table[: next(keyed)] if set(columns.keys) - {None} else columns.table
        out = np.empty((len(table), self.estimate_width))
        if not (count := self._take_table(index, table, out) if len(table) else 0):
            return None
        return Run(index + 1, columns.first(count), out[:count], self.estimates)

    def take_table(self, index: int, table: Reals, out: Reals) -> tuple[int, Reply | None]:
        own = (
            out
            if out.shape[1] >= self.estimate_width
            else np.empty((len(out), self.estimate_width))
        )
        if not (count := self._take_table(index, table, own) if self.rows and len(table) else 0):
            return 0, None
        if own is not out:
            out[:count] = own[:count, : out.shape[1]]
        return count, self.estimates.replies(index + count, own[count - 1 : count])[0]

    def beliefs(self) -> Beliefs:
        target, (clock, row) = self.target, self._latest_row
        key, move = target.stepper.key(target.count, Purpose.SAMPLE), {}
        if target.was_stepped and not row[0] < clock:
            elapsed = 0.0 if math.isnan(clock) else target.clock - clock
            move = own_scalars(self.model, target.stepper.reading_at(0, row).values, elapsed)
        return self.estimates.beliefs(self.latest_estimates, move, key)

    def faults(self) -> Ints:
        return self.estimates.faults(self.latest_estimates)

    def forecast(self, horizon: float, index: int) -> dict[str, Any]:
        target, now = self.target, self.present(index)
        return forecast(
            target.stepper_ahead(), now, target.pace, horizon, index, self.estimates.readout
        )

    def forecast_along(self, rows: Sequence[PlannedRow], index: int) -> list[dict[str, Any]]:
        stepper, readout = self.target.stepper_ahead(), self.estimates.readout
        return forecast_along(stepper, self.target.now, rows, index, readout)

    def particles(self, count: int, index: int) -> dict[str, list[float]]:
        belief, key = self.present(index).belief, self.target.stepper.key(index, Purpose.SAMPLE)
        assert belief is not None
        # Resampling leaves relatives side by side; shuffled, any part is a fair sample too.
        order = np.argsort(uniforms(1, count, key + 8)[0], kind="stable")
        sample = self._filter.sample(belief, count, key)[: len(self._states), order]
        self.model.bounds.confine(sample.T, self.params_in_force)
        return dict(zip(self._states, sample.tolist(), strict=True))

    def modes(self, index: int) -> list[dict[str, Any]]:
        belief = self.present(index).belief
        assert belief is not None
        return find_modes(self._filter, belief, self.target.stepper.key(index, Purpose.SAMPLE))

    def present(self, index: int) -> FilterState:
        """Return the present state: before the first row, the prior at time 0."""
        stepper, now = self.target.stepper, self.target.now
        if now.belief is None:
            reading = Reading(index, 0.0, {}, 0, False)
            stepper.check_inputs(now, (reading,))
            now = stepper.advance(now, reading)
            if now.is_impossible:
                raise NestrackError("`initial` gives NaN or infinity for every particle")
        return now

    def detach(self) -> Tracked:
        """Return the target's state and past, uncopied: `attach` another before the next row."""
        timeline = self._timeline
        for span in timeline.all_spans():
            timeline.readings(span)
        return Tracked(self.target.state(), timeline.spans, timeline.leap)

    def attach(self, tracked: Tracked) -> None:
        self.target.become(tracked.now)
        self._timeline.spans, self._timeline.leap = tracked.spans, tracked.leap
        self.estimates.follow()

    def blank(self) -> Tracked:
        """Return the state of a target before any row."""
        return Tracked(TargetState(self.layout.blank), [], None)

    def export(self) -> Stored:
        return export_tracked(self.detach(), self.layout)

    def restore(self, stored: Stored) -> None:
        self.attach(restore_tracked(stored, self.target, self.settings))


def read_number(name: str, value: object, known: bool) -> float | None:
    """Return a value as a float, or None if it is missing. Unknown names may carry anything."""
    try:
        return as_number(value)
    except ValueError as error:
        if known:
            raise RowError(f"values.{name}: {error}") from None
        return 0.0
