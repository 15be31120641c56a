"""Rows whose step is taken in Python: those of particles, of a sum that has split, and of rates.

They are opened and closed by the same kernels as any other row. In between, the *controllers* steer
the filter: they choose its kind, its ordering and its proposal, rejuvenate it, and tune it.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from nestrack.algorithms.base import MOVE, START, STAY, Belief, Step
from nestrack.algorithms.nested.base import NestedFilter
from nestrack.algorithms.switching import Switching
from nestrack.control.adaptation.review import Attempt, Review, ReviewState
from nestrack.control.history import History, Segment
from nestrack.control.innovations import Innovations
from nestrack.control.layout import Layout
from nestrack.control.ordering import Ordering, OrderingState
from nestrack.control.rejuvenation import Rejuvenation, RejuvenationState
from nestrack.control.selection import Selection, SelectionState
from nestrack.control.stepping import FilterState, Reading, as_bits, bits_of, unobserved, void
from nestrack.control.tuning.guidance import Guidance, GuidanceState
from nestrack.control.tuning.learning import Learning, LearningState
from nestrack.control.tuning.spsa import SpsaState
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.rows import closing
from nestrack.kernels.rows import target_record as at
from nestrack.model.analysis.guide import GUIDE_SCALE, GUIDE_SHARE
from nestrack.settings import Settings

_SHOWN = {GUIDE_SCALE: "proposal.scale", GUIDE_SHARE: "proposal.prior_share"}
_STATUSES = {"ok": at.OK, "outlier": at.OUTLIER, "recovered": at.RECOVERED, "lost": at.LOST}
# The score of a reading beyond the gate. One raises no alarm, and two or three running do.
_WILD_SCORE = 4.0


@dataclass(slots=True)
class Controllers:
    """Their states. Those that the settings don't ask for are None."""

    review: ReviewState = field(default_factory=ReviewState)
    rejuvenation: RejuvenationState = field(default_factory=RejuvenationState)
    selection: SelectionState | None = None
    ordering: OrderingState | None = None
    guidance: tuple[GuidanceState, SpsaState] | None = None
    learning: tuple[LearningState, SpsaState] | None = None


class SteppedRows:
    def __init__(
        self,
        layout: Layout,
        settings: Settings,
        record: Reals,
        wake: Callable[[Reading, int], bool],
    ) -> None:
        """`wake` offers a row and the age of its alarm to the rivals' kernel, which may take it."""
        self._layout, self._record, self._wake = layout, record, wake
        self._stepper = stepper = layout.stepper
        tuning, ordering, sampler = settings.tuning, settings.ordering, stepper.filter.parts[-1]
        self.ordering = self.guidance = self.learning = self.selection = None
        if isinstance(stepper.filter, Switching):
            self.selection = Selection(stepper, stepper.filter, record)
        if ordering and ordering.policy != "fixed" and isinstance(sampler, NestedFilter):
            self.ordering = Ordering(stepper, sampler, ordering)
        if tuning.proposal != "prior" and sampler.has_cloud:
            self.guidance = Guidance(stepper, tuning.proposal == "auto")
        if tuning.params:
            start = stepper.model.params | settings.params
            self.learning = Learning(stepper, start, tuning.params, str(tuning.cost))
        self._rejuvenation, self.innovations = Rejuvenation(stepper), Innovations(stepper)
        self._review = Review(layout, settings, record, bool(self.guidance))
        self._has_particles, self._gates = bool(sampler.renewable_columns), bool(settings.gate)
        self._reviews = layout.monitored and not sampler.self_adapting
        rewinds = self._reviews and (settings.recovery or settings.adapt)
        self.segments_kept = 3 if self.learning else 2 if rewinds else 0
        self.history = History()
        self._columns, self._sensors = len(layout.model.columns), len(layout.model.observations)
        self._no_moments = np.full(2 * (self._columns + self._sensors), math.nan)
        self._numbers = layout.numbers(stepper.scalars)
        self._tuned: dict[str, float] = {}
        self._apply_tuning()
        self.fresh = copy.deepcopy(self.controllers)

    @property
    def controllers(self) -> Controllers:
        """Their states, uncopied."""
        ordering, guidance, learning = self.ordering, self.guidance, self.learning
        return Controllers(
            self._review.state,
            self._rejuvenation.state,
            self.selection.state if self.selection else None,
            ordering.state if ordering else None,
            (guidance.state, guidance.spsa.state) if guidance else None,
            (learning.state, learning.spsa.state) if learning else None,
        )

    @controllers.setter
    def controllers(self, states: Controllers) -> None:
        self._review.state, self._rejuvenation.state = states.review, states.rejuvenation
        if self.selection and states.selection:
            self.selection.state = states.selection
        if self.ordering and states.ordering:
            self.ordering.state = states.ordering
        if self.guidance and states.guidance:
            self.guidance.state, self.guidance.spsa.state = states.guidance
        if self.learning and states.learning:
            self.learning.state, self.learning.spsa.state = states.learning
        self._apply_tuning()

    @property
    def is_sampling(self) -> bool:
        return self.selection.state.sampled if self.selection else self._has_particles

    @property
    def is_settling(self) -> bool:
        return self._review.state.settling > 0

    def tuned(self) -> dict[str, float]:
        """Return the values that SPSA has in force, by the names that replies give them."""
        guided = self.guidance is not None and self.guidance.state.on and self.is_sampling
        return (self._shown_guided if guided else self._shown).copy()

    def _apply_tuning(self) -> None:
        for tuner in (self.learning, self.guidance):
            self._tuned |= tuner.spsa.values() if tuner else {}
        self._shown = {x: value for x, value in self._tuned.items() if x not in _SHOWN}
        self._shown_guided = {_SHOWN.get(x, x): value for x, value in self._tuned.items()}
        self._stepper.scalars = self._stepper.varied(self._tuned)
        self._review.surprise.forget()

    def take(self, before: FilterState, reading: Reading, estimate: Reals) -> Attempt | None:
        """Take a row, and fill in its estimate; or return None if the rivals' kernel took it.

        The caller puts the new belief in place.
        """
        stepper, layout, record = self._stepper, self._layout, self._record
        if record[at.ALARMS] and (record[layout.levels] != 1).any():
            reading.levels = tuple(record[layout.levels].tolist())
        self._review.prepare(before, reading)
        line, step = stepper.row_of(reading), stepper.step_for(before, reading)
        needs = closing.start_one(layout.plan, record, step.scalars, line, estimate)
        reading.observed &= step.observed
        moments = self._no_moments.copy()
        scores = moments[2 * self._columns :]
        if needs & closing.HAS_REPEAT and self._gates:
            step = self._without_stale(before, reading, step, estimate[layout.faults])
        if self.segments_kept:
            self.history.append(before, reading, self.segments_kept)
        if sampling := self.is_sampling:
            self._prepare_particles(before, reading, step)

        first = stepper.complete(before, reading, step)
        if self.selection:
            first = self.selection.review(before, reading, step, first)
        row, drawn, failed = Attempt(before, reading, step, first), False, void(first)
        if failed and void(stepper.advance(before, unobserved(reading))):
            # Nothing survived the move. Staying put lets a later row mend the cause.
            row.after, row.status = replace(first, belief=before.belief), at.LOST
            reading.wild, reading.observed = reading.observed, 0
        elif reading.observed:
            if reviews := self._reviews or failed:
                self._review.screen(self.history, row)
            drawn = self._score(row, scores, bool(needs) or row.is_poor)
            if reviews and not self._decide(row, scores):
                return None
        self._close(row, line, moments, drawn, estimate)

        if sampling or self.learning:
            # A row that needed a rescue still tells how the split and the proposal did.
            telling = row.status != at.LOST and not (reading.wild or step.rounds or failed)
            self._learn(before, reading, step, first.belief if telling else None, sampling)
        return row

    def _without_stale(
        self, before: FilterState, reading: Reading, step: Step, faults: Reals
    ) -> Step:
        scores = np.full(2 * self._sensors, math.nan)
        if not self._stepper.filter.self_adapting:
            self.innovations.draw_scores(before, reading, step, scores)
        plan, scores = self._layout.plan, scores[self._sensors :]
        if not closing.stale_in_one(plan, self._record, step.scalars, scores, faults):
            return step
        reading.stale = as_bits(faults == at.STALE)
        reading.observed &= ~reading.stale
        return self._stepper.step_for(before, reading)

    def _score(self, row: Attempt, scores: Reals, wanted: bool) -> bool:
        """Fill in the scores for the alarm and those for the diagnostics. Tell if any is drawn."""
        belief, count = row.after.belief, self._sensors
        own = self._stepper.filter.scores(belief) if belief and not void(row.after) else None
        if own is not None:
            scores[:count] = scores[count:] = own
        drawn = own is None or np.count_nonzero(own == own) < row.reading.observed.bit_count()
        if drawn and wanted and not self._stepper.filter.self_adapting:
            self.innovations.draw_scores(row.before, row.reading, row.step, scores)
        for bit, miss in row.misses.items():
            scores[bit] = math.copysign(_WILD_SCORE, miss)
        if row.reading.levels:
            scores[count:] *= row.reading.levels[1:]
        return bool(drawn)

    def _decide(self, row: Attempt, scores: Reals) -> bool:
        """Settle a row, unless the rivals' kernel takes it."""
        layout, record, alarming = self._layout, self._record, scores[: self._sensors]
        age = closing.alarm_in_one(layout.plan, self._numbers, record, alarming)
        if age >= 0 or row.misses:
            is_sound = not (void(row.after) or self.is_sampling or self.is_settling)
            if is_sound and self._wake(row.reading, max(age, 0)):
                return False
        if self._review.decide(self.history, row, age):
            layout.blocks(record)[:, at.CUSUMS : at.ONSETS], record[at.PAST_ROWS] = 0, 0
            alarming[:] = math.nan
        return True

    def _close(
        self, row: Attempt, line: Reals, moments: Reals, drawn: bool, estimate: Reals
    ) -> None:
        layout, reading, belief = self._layout, row.reading, row.after.belief
        assert belief is not None
        if row.status != at.LOST and (verdict := self._stepper.filter.verdict(belief)):
            row.status, reading.wild = _STATUSES[verdict.status], verdict.set_aside
            estimate[layout.found_levels] = np.append(verdict.process, verdict.sensors)
        else:
            estimate[layout.found_levels] = reading.levels or 1.0
        if reading.wild:
            estimate[layout.faults][bits_of(reading.wild)] = at.WILD
        estimate[layout.findings_at + at.STATUS] = at.LOST if belief.lost else row.status
        moments[: 2 * self._columns] = belief.mean + belief.std
        closing.close_one(
            layout.plan, self._numbers, row.step.scalars, self._record, line, row.step.motion,
            belief.loglik, moments, int(drawn), estimate,
        )  # fmt: skip

    def _prepare_particles(self, before: FilterState, reading: Reading, step: Step) -> None:
        step.sampled = reading.sampled = self.selection is not None
        step.guided = reading.guided = self.guidance is not None and self.guidance.state.on
        self._rejuvenation.prepare(before, reading, step)
        if self.ordering:
            if step.motion == MOVE:
                self.ordering.choose(reading.index)
            reading.split = self.ordering.form(self.ordering.state.chosen)
            step.split = self._stepper.splits[reading.split]

    def _learn(
        self,
        before: FilterState,
        reading: Reading,
        step: Step,
        after: Belief | None,
        sampling: bool,
    ) -> None:
        """Let the controllers learn from the first try at a row, unless `after` is None."""
        algorithm = self._stepper.filter
        if self.ordering and sampling and step.motion != START:
            if after and before.belief and algorithm.running(before.belief).nested:
                self.ordering.follow(before.belief, step, after)
            else:
                self.ordering.abandon()
        informative, changed = after and reading.observed and step.motion != STAY, False
        if self.guidance and sampling and after and informative:
            changed = self.guidance.learn(before.belief, step, after, reading.index)
        if learning := self.learning:
            segments = self.history.segments
            if learning.by_row and informative:
                learning.learn([Segment(before, [reading])], reading.index)
                changed = True
            elif not learning.by_row and learning.due(segments):
                learning.learn(segments[-3:-1], reading.index)
                changed = True
        if changed:
            self._apply_tuning()
