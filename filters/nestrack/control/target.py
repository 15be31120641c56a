"""One target: its state, and the path of a row through it.

The row kernels take a row whenever they can. If they can't, the same row's step is taken in Python.
Which of the two it is depends on the target's state and the row, and on no setting that only
describes or orders rows.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestrack.algorithms.base import Belief
from nestrack.control.controllers import Controllers
from nestrack.control.following import Followers, Recorder
from nestrack.control.gaussian_rows import ONE_TARGET, GaussianRows
from nestrack.control.history import History
from nestrack.control.lag import Lag, LagState
from nestrack.control.layout import Layout
from nestrack.control.particle_rows import particle_rows
from nestrack.control.plans import carried_names
from nestrack.control.stepped_rows import SteppedRows
from nestrack.control.stepping import FilterState, Reading, Stepper, unobserved
from nestrack.errors import RowError
from nestrack.kernels.core.arrays import NO_MATRIX, Reals
from nestrack.kernels.rows import target_record as at
from nestrack.kernels.rows.bank import UNITS
from nestrack.settings import Settings

# The rows between the states that are kept for late rows: if a kernel takes them, and else.
_SPAN_ROWS, _STEPPED_SPAN_ROWS = 64, 5


@dataclass(slots=True)
class Stepped:
    """What a target keeps beside its record while Python takes its steps."""

    belief: Belief | None
    history: History
    controllers: Controllers


@dataclass(slots=True)
class TargetState:
    """Everything that the same rows need, to get the same replies."""

    record: Reals
    bank: Reals | None = None
    """None until the rivals have been awake."""
    stepped: Stepped | None = None
    lag: LagState | None = None


@dataclass(slots=True)
class Outcome:
    """What became of a reading."""

    estimate: Reals
    """As in `kernels.rows.target_record`. It is wide if a kernel took the row."""
    belief: Belief | None = None
    """After it, if its step was taken in Python."""
    innovations: dict[str, dict[str, float]] | None = None


class Target:
    def __init__(self, stepper: Stepper, settings: Settings, trail: Recorder | None = None) -> None:
        model = stepper.model
        if model.self_weighted and len(model.self_weighted) == len(model.observations):
            # No miss can show that such a model has stopped holding.
            off = {"gate": 0.0, "recovery": False, "adapt": False}
            settings = settings.model_copy(update=off)
        stepper.switches = settings.gate or 0.0, bool(settings.adapt), bool(settings.recovery)
        self.stepper, self.layout = stepper, Layout(stepper, settings)
        layout, self._describes = self.layout, settings.innovations
        self._records, self._banks = layout.blank[None].copy(), np.zeros((1, layout.bank_width))
        self.record: Reals = self._records[0]
        # SPSA's probes need every row's reading, so a target that learns takes none in a kernel.
        takes = layout.gaussian and not settings.tuning.params
        self.rows = GaussianRows(layout, layout.gaussian) if layout.gaussian and takes else None
        self.stepped = SteppedRows(layout, settings, self.record, self._wake)
        self.particles = (
            None
            if trail is not None or settings.lag is not None
            else particle_rows(layout, self.stepped)
        )
        self._is_stepped = not takes
        """Whether `stepped` holds anything that a fresh one doesn't."""
        self.was_stepped = not takes
        """Whether Python may have taken the step of its last row."""
        self._now: FilterState | None = stepper.unstarted
        self.lag = None
        if settings.lag is not None and not stepper.filter.keep_past(settings.lag):
            self.lag = Lag(stepper, settings.lag, bool(layout.bank_width))
        self.trail, self._followers = trail, Followers(layout, self.lag, trail)
        self._taken = self.record[:0]

    @property
    def clock(self) -> float:
        """The time of the newest row; NaN before the first."""
        return self.record.item(at.CLOCK)

    @property
    def pace(self) -> float:
        """The usual time between moves, or 0 before the first."""
        return self.record.item(at.PACE)

    @property
    def count(self) -> int:
        """How many rows its state rests on."""
        return int(self.record[at.INDEX])

    def stepper_ahead(self) -> Stepper:
        """Return a stepper for forecasts. They keep the levels, but no lowered process noise."""
        stepper, levels = copy.copy(self.stepper), self.record[self.layout.levels]
        stepper.scalars = stepper.scalars.copy()
        stepper.scalars[stepper.level_places] = max(levels[0], 1.0), *levels[1:]
        return stepper

    @property
    def span_rows(self) -> int:
        return _STEPPED_SPAN_ROWS if self.record[at.ELSEWHERE] or not self.rows else _SPAN_ROWS

    @property
    def now(self) -> FilterState:
        if self._now is None:
            sampled = self.particles if self.particles and self.particles.is_ready else None
            self._now = self._filter_state(self.record, sampled.belief() if sampled else None)
        return self._now

    def _filter_state(self, record: Reals, belief: Belief | None) -> FilterState:
        layout, unstarted = self.layout, self.stepper.unstarted
        if math.isnan(record[at.CLOCK]):
            return unstarted
        if belief is None:
            assert layout.gaussian is not None
            belief = layout.gaussian.belief(record[layout.flat].copy())
        carried = record[layout.carried].copy()
        return FilterState(belief, record.item(at.CLOCK), carried, unstarted.inputs)

    def check(self, readings: Sequence[Reading], state: TargetState | None = None) -> None:
        """Raise RowError if the model can't take these rows, from the present or another state."""
        record, stepper = self.record if state is None else state.record, self.stepper
        is_first = math.isnan(record[at.CLOCK])
        if not (is_first or stepper.awaits_inputs):
            return
        before = self.now
        if state is not None:
            before = self._filter_state(record, state.stepped.belief if state.stepped else None)
        stepper.check_inputs(before, readings)
        if is_first and stepper.advance(before, unobserved(readings[0])).is_impossible:
            raise RowError("`initial` gives NaN or infinity for every particle at this row")

    def take_table(self, table: Reals, out: Reals, index: int = 0) -> int:
        """Take the leading rows of a table that need no Python, and return how many there were.

        They follow the row with this index.
        """
        assert self.rows is not None
        if self.trail is None:
            count = self.rows.take(self._records, self._banks, ONE_TARGET, table, out)
        else:
            before, path = self.now, self.trail.path_for(len(table), self.count)
            count = self.rows.take(self._records, self._banks, ONE_TARGET, table, out, *path)
            self.trail.add_table(before, index, table[:count], out[:count], self.stepper.scalars)
        if count:
            self._after_kernel()
        return count

    def take_particles(self, index: int) -> bool:
        """Offer the particles' kernel the row in `stepped.row`, and tell if it took it."""
        particles, stepped = self.particles, self.stepped
        if particles is None or not particles.is_ready:
            return False
        needs_state = stepped.learning or (stepped.segments_kept and stepped.history.may_end)
        if taken := particles.take(index, self.now if needs_state else None):
            self._now = None
        return taken

    def _after_kernel(self) -> None:
        self._now = None
        if self.was_stepped:
            self.stepped.forget_rows()
            self._is_stepped = not self.stepped.controllers.is_like(self.stepped.fresh)
            self.was_stepped = False

    def _in_kernel(self, reading: Reading) -> bool:
        """Offer a row to the kernel. If that takes it, `_taken` is its estimate."""
        rows, stepper = self.rows, self.stepper
        if rows is None or self.record[at.ELSEWHERE]:
            return False
        if reading.observed & rows.unweighable and not (
            self.record[at.RIVALS] or self.record[at.WAKE]
        ):
            return False
        out, index = np.empty((1, self.layout.wide_width)), int(self.record[at.INDEX])
        path = self.trail.path_for(1, index) if self.trail is not None else (NO_MATRIX, 0)
        numbers = rows.numbers_under(stepper.varied(reading.params)) if reading.params else None
        row = stepper.row_of(reading)[None]
        if not rows.take(self._records, self._banks, ONE_TARGET, row, out, *path, 1, numbers):
            return False
        self._taken = out[0]
        if stepper.awaits_inputs:  # Outputs must not read the 0 that stands for such an input.
            held = self.record[self.layout.carried][: len(stepper.model.inputs)]
            lacking = np.isnan(held) & [x is None for x in stepper.model.inputs.values()]
            out[0, self.layout.found_flat.stop :][stepper.filter.layout.inputs][lacking] = np.nan
        return True

    def _wake(self, reading: Reading, age: int) -> bool:
        """Offer a row to the rivals' kernel. A sum that has split goes to it as one Gaussian."""
        layout, record, belief = self.layout, self.record, self.now.belief
        if not (self.rows and layout.gaussian and layout.bank_width and belief):
            return False
        before = record.copy()
        if record[at.ELSEWHERE]:
            if (flat := layout.gaussian.collapsed(belief)) is None:
                return False
            record[layout.flat], record[at.ELSEWHERE] = flat, 0
        record[at.WAKE] = age + 1
        if not (taken := self._in_kernel(reading)):
            record[:] = before
        return taken

    def take(self, reading: Reading) -> Outcome:
        """Filter one reading, which has been checked and is no earlier than the last."""
        layout, stepped = self.layout, self.stepped
        before = self.now if self._describes or self._followers else None
        levels = tuple(self.record[layout.levels].tolist()) if self._describes else ()
        estimate, row, previous = np.empty(layout.estimate_width), None, None
        if not self._in_kernel(reading):
            last = (
                stepped.history.segments[-1].readings[-1]
                if before and stepped.history.segments
                else None
            )
            row, previous = stepped.take(self.now, reading, estimate), last
        if row is None:
            self._after_kernel()
            outcome = Outcome(self._taken)
            if before is not None and self._followers:
                self._followers.add_taken(
                    before, reading, self._taken, self.now, self._banks[0], self.count
                )
        else:
            self._put(row.after)
            if self.particles:
                self.particles.learn(row)
            if layout.model.bounds.limits_states:
                layout.confine(estimate, row.step.scalars)
            outcome = Outcome(estimate, row.after.belief)
            if self._followers:
                self._followers.add_stepped(
                    stepped.history, previous, row.before, reading, row.after
                )
        if before is not None and self._describes:
            outcome.innovations = stepped.innovations.describe(
                before, replace(reading, levels=levels)
            )
        return outcome

    def _put(self, after: FilterState) -> None:
        """Make a state the present one. Its belief goes in the record if the kernel can go on."""
        layout, record, stepped = self.layout, self.record, self.stepped
        self._now, self._is_stepped, self.was_stepped, flat = after, True, True, None
        if layout.gaussian and after.belief and not (stepped.is_sampling or stepped.is_settling):
            flat = layout.gaussian.flattened(after.belief)
        if self.particles:
            self.particles.go_on_from(after.belief)
        if flat is not None:
            record[layout.flat], record[at.ELSEWHERE] = flat, 0
        elif not record[at.ELSEWHERE]:
            record[layout.flat], record[at.ELSEWHERE] = 0, 1
        if record[at.ALARMS] and layout.bank_width:
            record[at.ADAPTED] = flat is not None and (record[layout.levels] != 1).any()
            first = UNITS + len(layout.gaussian.inner if layout.gaussian else ())
            self._banks[0, first : first + layout.flat.stop - layout.flat.start] = record[
                layout.flat
            ]

    def start_from(self, belief: Belief, held: Mapping[str, float], other: "Target") -> None:
        """Become a target with this belief and these inputs, at the time of another model's."""
        self.become(TargetState(self.layout.blank))
        record, inputs = self.record, self.stepper.unstarted.inputs
        for place in (at.INDEX, at.PACE, at.CLOCK):
            record[place] = other.record[place]
        known = dict(zip(carried_names(other.stepper.model), other.now.carried, strict=True))
        known |= {name: held.get(name, math.nan) for name in inputs}
        model, carried = self.stepper.model, record[self.layout.carried]
        carried[len(carried) - len(model.timed) :] = self.clock
        carried[:] = [*map(known.get, carried_names(model), carried)]
        self._put(FilterState(belief, self.clock, carried.copy(), inputs))

    def take_again(self, readings: Sequence[Reading]) -> Outcome | None:
        """Take readings whose replies aren't wanted, and return the outcome of the last."""
        done, last = 0, len(readings) - 1
        while done < last:
            rest = readings[done:last]
            if self.rows and not (self._followers or any(x.params for x in rest)):
                table = np.array([*map(self.stepper.row_of, rest)])
                done += self.take_table(table, np.empty((len(rest), self.layout.estimate_width)))
            if done < last:
                self.take(replace(readings[done]))
                done += 1
        return self.take(replace(readings[last])) if readings else None

    def check_state(self, state: TargetState) -> None:
        """Become a stored state; or raise ValueError if these settings couldn't have made it."""
        stepped, record, own = self.stepped, state.record, self.stepped.fresh
        given = state.stepped.controllers if state.stepped else own
        names = ("selection", "guidance", "learning")
        has_belief = bool(state.stepped and state.stepped.belief)
        is_elsewhere = bool(record[at.ELSEWHERE] or not self.layout.gaussian)
        if any(bool(getattr(own, x)) != bool(getattr(given, x)) for x in names) or (
            state.lag and not self.lag
        ):
            raise ValueError("its controllers don't match its settings")
        if has_belief != (is_elsewhere and not math.isnan(record[at.CLOCK])):
            raise ValueError("its belief is missing")
        if state.bank is None and (record[at.RIVALS] or record[at.ADAPTED]):
            raise ValueError("its rival explanations are missing")
        if stepped.guidance and given.guidance:
            stepped.guidance.spsa.check(given.guidance)
        if stepped.learning and given.learning:
            stepped.learning.spsa.check(given.learning[1])
        self._is_stepped = True
        self.become(state)
        for part in (stepped.selection, self.lag):
            if part:
                part.check()

    def saved(self, with_lag: bool = False) -> TargetState:
        """Return the present state, which later rows leave as it is."""
        state = self.state(with_lag)
        if stepped := state.stepped:
            stepped.history = stepped.history.copy()
            stepped.controllers = stepped.controllers.copy()
        return replace(state, lag=copy.deepcopy(state.lag))

    def state(self, with_lag: bool = True) -> TargetState:
        """Return the present state, which shares its parts with this target until `become`."""
        record, stepped = self.record.copy(), None
        if self._is_stepped:
            belief = self.now.belief if record[at.ELSEWHERE] else None
            stepped = Stepped(belief, self.stepped.history, self.stepped.controllers)
        bank = self._banks[0].copy() if record[at.ALARMS] and self.layout.bank_width else None
        return TargetState(record, bank, stepped, self.lag.state if self.lag and with_lag else None)

    def resume(self, state: TargetState) -> None:
        """Go back to a state that was `saved`, which stays as it is."""
        undone = int(self.record[at.INDEX] - state.record[at.INDEX])
        stepped = state.stepped and Stepped(
            state.stepped.belief, state.stepped.history.copy(), state.stepped.controllers.copy()
        )
        self._followers.undo(undone)
        self.become(
            replace(state, stepped=stepped, lag=state.lag or (self.lag.state if self.lag else None))
        )

    def become(self, state: TargetState) -> None:
        """Take on a state of a target with the same model and settings, and its parts."""
        stepped = state.stepped
        if self.record[at.ALARMS] or state.bank is not None:
            self._banks[0] = 0.0 if state.bank is None else state.bank
        self.record[:] = state.record
        if stepped or self._is_stepped:
            self.stepped.history = stepped.history if stepped else History()
            fresh = self.stepped.fresh
            self.stepped.controllers = stepped.controllers if stepped else fresh.copy()
        self._is_stepped = self.was_stepped = bool(stepped) or self.rows is None
        self._now = (
            self._filter_state(self.record, stepped.belief) if stepped and stepped.belief else None
        )
        if self.particles:
            self.particles.go_on_from(stepped.belief if stepped else None)
        if self.lag:
            self.lag.state = state.lag or LagState()
