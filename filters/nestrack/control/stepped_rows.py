"""Rows whose step is taken in Python: those of particles, of a sum that has split, and of rates.

`kernels.rows.stepped` opens and closes them, and keeps the books of the *controllers*, which choose
the filter's kind, ordering and proposal, rejuvenate it, and tune it. Python does only what runs the
filter: the step itself, and now and then a trial, a probe or a replay.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from struct import Struct
from typing import cast

import numpy as np

from nestrack.algorithms.base import STAY, Belief, Step
from nestrack.algorithms.nested.base import NestedFilter
from nestrack.algorithms.switching import Switching
from nestrack.control.adaptation.review import Attempt, Review
from nestrack.control.controllers import Controllers
from nestrack.control.history import History, Segment
from nestrack.control.innovations import Innovations
from nestrack.control.layout import Layout
from nestrack.control.ordering import Ordering
from nestrack.control.rejuvenation import Rejuvenation
from nestrack.control.selection import Selection
from nestrack.control.stepping import (
    FilterState,
    Purpose,
    Reading,
    as_bits,
    bits_of,
    unobserved,
)
from nestrack.control.tuning.guidance import Guidance
from nestrack.control.tuning.learning import Learning
from nestrack.kernels.controllers import controller_state as own
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.rows import stepped
from nestrack.kernels.rows import target_record as at
from nestrack.model.analysis.guide import GUIDE_SCALE, GUIDE_SHARE
from nestrack.settings import Settings

_SHOWN = {GUIDE_SCALE: "proposal.scale", GUIDE_SHARE: "proposal.prior_share"}
_STATUSES = {"ok": at.OK, "outlier": at.OUTLIER, "recovered": at.RECOVERED, "lost": at.LOST}
# The score of a reading beyond the gate. One raises no alarm, and two or three running do.
_WILD_SCORE = 4.0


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
        columns, sensors = len(layout.model.columns), len(layout.model.observations)
        chooses = ordering and ordering.policy != "fixed" and isinstance(sampler, NestedFilter)
        self._splits = len(sampler.splits) if chooses else 0
        self._options = options = np.zeros(own.OPTIONS)
        size = own.SPLITS_AT + own.SPLIT_SIZE * self._splits + own.FIT_SIZE * sensors
        self._state = state = np.zeros(size)

        self.ordering = self.guidance = self.learning = self.selection = None
        if isinstance(stepper.filter, Switching):
            self.selection = Selection(stepper, stepper.filter, record)
        if self._splits and ordering and isinstance(sampler, NestedFilter):
            self.ordering = Ordering(stepper, sampler, ordering, options, state)
        if tuning.proposal != "prior" and sampler.has_cloud:
            self.guidance = Guidance(stepper, str(tuning.proposal), options, state)
        if tuning.params:
            start = stepper.model.params | settings.params
            self.learning = Learning(stepper, start, tuning.params, str(tuning.cost))
        self.rejuvenation = Rejuvenation(stepper, options, state)
        self._review = Review(layout, settings, record, options, state)
        self.innovations, self.surprise = Innovations(stepper), self._review.surprise
        self._has_particles, self._gates = bool(sampler.renewable_columns), bool(settings.gate)
        self._reviews, self._self_adapting = bool(options[own.REVIEWS]), sampler.self_adapting
        rewinds = self._reviews and (settings.recovery or settings.adapt)
        self.segments_kept = 3 if self.learning else 2 if rewinds else 0
        self.history = History()

        first = own.MOMENTS_AT + 2 * columns
        results = np.empty(first + 2 * sensors + self._splits)
        self._results = cast("memoryview[float]", results.data)
        ends = [own.MOMENTS_AT, first, first + 2 * sensors]
        _, self._moments, self._scores, self._earned = np.split(results, ends)
        self._pack_results, self._no_moments = Struct(f"{first - own.ROW_LOGLIK}d"), [0.0] * columns
        row, self._numbers = np.empty(1 + len(stepper.names)), layout.numbers(stepper.scalars)
        self.row, self._sensors = cast("memoryview[float]", row.data), sensors
        self.arrays = layout.plan, self._numbers, options, record, state, results, row
        """The first arguments of the kernels, of which `row` is the last."""
        self._tuned: dict[str, float] = {}
        self._apply_tuning()
        self.fresh = self.controllers.copy()

    @property
    def controllers(self) -> Controllers:
        """Their state, which shares its parts with them until another is set."""
        ordering, guidance, learning = self.ordering, self.guidance, self.learning
        return Controllers(
            self._state.copy(),
            self._splits,
            self.rejuvenation.slow,
            ordering.trials if ordering and self._state[own.ON_TRIAL] else (),
            self.selection.state if self.selection else None,
            guidance.spsa.state if guidance else None,
            (learning.state, learning.spsa.state) if learning else None,
        )

    @controllers.setter
    def controllers(self, states: Controllers) -> None:
        self._state[:], self.rejuvenation.slow = states.numbers, states.slow
        if self.selection and states.selection:
            self.selection.state = states.selection
        if self.ordering:
            self.ordering.trials = states.trials
        if self.guidance and states.guidance:
            self.guidance.spsa.state = states.guidance
        if self.learning and states.learning:
            self.learning.state, self.learning.spsa.state = states.learning
        self._apply_tuning()

    def forget_rows(self) -> None:
        """Drop what holds only while every row is stepped."""
        self.history = History()
        self._review.restart()

    @property
    def is_sampling(self) -> bool:
        return self.selection.state.sampled if self.selection else self._has_particles

    @property
    def is_settling(self) -> bool:
        return bool(self._state[own.SETTLING])

    def tuned(self) -> dict[str, float]:
        """Return the values that SPSA has in force, by the names that replies give them."""
        guided = self._state[own.GUIDED] and self.is_sampling
        return (self._shown_guided if guided else self._shown).copy()

    def _apply_tuning(self) -> None:
        for tuner in (self.learning, self.guidance):
            self._tuned |= tuner.spsa.values() if tuner else {}
        self._shown = {x: value for x, value in self._tuned.items() if x not in _SHOWN}
        self._shown_guided = {_SHOWN.get(x, x): value for x, value in self._tuned.items()}
        self._stepper.scalars = scalars = self._stepper.varied(self._tuned)
        self._numbers[: len(scalars)] = scalars
        self.surprise.forget()

    def take(self, before: FilterState, reading: Reading, estimate: Reals) -> Attempt | None:
        """Take a row, and fill in its estimate; or return None if the rivals' kernel took it.

        The caller puts the new belief in place.
        """
        stepper, sampling = self._stepper, self.is_sampling
        step, wants_scores = self._open(before, reading, estimate, sampling)
        if self.segments_kept:
            self.history.append(before, reading, self.segments_kept)
        after = stepper.complete(before, reading, step)
        if self.selection:
            after = self.selection.review(before, reading, step, after)
        row, first = Attempt(before, reading, step, after), after.belief
        assert first is not None

        failed = first.loglik == -math.inf
        if failed and stepper.advance(before, unobserved(reading)).is_impossible:
            # Nothing survived the move. Staying put lets a later row mend the cause.
            row.after, row.status = replace(after, belief=before.belief), at.LOST
            reading.wild, reading.observed = reading.observed, 0
            needs = self._settle(row, estimate)
        else:
            if sampling and not (failed or step.rounds):
                self._note_first_try(before.belief, step, first)
            self._write_results(row, wants_scores)
            if first.lost or self._self_adapting:
                self._write_findings(row, estimate)
            needs = self._close(row, estimate, stepped.FIRST_TRY)
        if needs & stepped.LEFT_OPEN:
            if not self._review_row(row, estimate, needs, wants_scores):
                return None
            needs = self._settle(row, estimate)
        if needs:
            self.tune_proposal(before.belief, step, first, reading.index, needs)
        if self.learning:
            is_spoilt = row.status == at.LOST or bool(reading.wild or step.rounds or failed)
            self.learn(before, reading, step, is_spoilt)
        return row

    def _open(
        self, before: FilterState, reading: Reading, estimate: Reals, sampling: bool
    ) -> tuple[Step, bool]:
        """Make the decisions that precede a row's step. Tell too whether it needs scores."""
        stepper, state, belief = self._stepper, self._state, before.belief
        self.mark_levels(reading)
        if state[own.SETTLING]:
            self._review.take_gradually(before, reading)
        stepper.write_row(self.row, reading.t, reading.values)
        scalars, key = stepper.scalars_for(reading), stepper.key(reading.index, Purpose.SPLIT)
        ess = math.nan if not sampling else belief.ess if belief else 1.0
        needs = stepped.open_step(*self.arrays, scalars, estimate, key, ess)
        if sampling:
            self.mark_sampling(reading)
        step = stepper.opened(reading, needs & stepped.MOTION_BITS, scalars)
        reading.observed &= step.observed
        if needs & stepped.HAS_REPEAT and self._gates:
            step = self._without_stale(before, reading, step, estimate[self._layout.faults])
        if needs & stepped.RENEWS and belief:
            if state[own.MIXING_WAITED] >= state[own.MIXING_WAIT]:
                moves = self._results[own.RECENT_MOVES]
                self.rejuvenation.measure(belief, step, reading.index, moves)
            reading.renewed = self.rejuvenation.slow
        return step, bool(needs & stepped.WANTS_SCORES)

    def mark_levels(self, reading: Reading) -> None:
        if self._record[at.ALARMS]:
            levels = self._record[self._layout.levels].tolist()
            reading.levels = tuple(levels) if levels.count(1.0) < len(levels) else ()

    def mark_sampling(self, reading: Reading) -> None:
        """Note how particles take a row that has been opened."""
        reading.sampled, reading.guided = self.selection is not None, bool(self._state[own.GUIDED])
        if ordering := self.ordering:
            reading.split = ordering.form(ordering.chosen)

    def _without_stale(
        self, before: FilterState, reading: Reading, step: Step, faults: Reals
    ) -> Step:
        scores = np.full(2 * self._sensors, math.nan)
        if not self._self_adapting:
            self.innovations.draw_scores(before, reading, step, scores)
        plan, scores = self._layout.plan, scores[self._sensors :]
        if not stepped.stale_in_step(plan, self._record, step.scalars, scores, faults):
            return step
        reading.stale = as_bits(faults == at.STALE)
        reading.observed &= ~reading.stale
        return self._stepper.step_for(before, reading)

    def _note_first_try(self, before: Belief | None, step: Step, after: Belief) -> None:
        """Even a row that goes on to need a rescue tells how the split and the proposal did."""
        self._results[own.FIRST_ESS] = after.ess
        if self.ordering and before and self._stepper.filter.running(before).nested:
            self.ordering.earn(before, step, after, self._earned)

    def _write_results(self, row: Attempt, wants_scores: bool) -> None:
        """Tell the kernels what the step gave, as the row now stands."""
        reading, step, belief, count = row.reading, row.step, row.after.belief, self._sensors
        assert belief is not None
        is_impossible, fit, fitted, worst_of, drawn = belief.loglik == -math.inf, 0.0, 0, 1, False
        if reading.observed:
            fitted, scores = step.observed.bit_count(), self._scores
            if self._reviews or is_impossible:
                fit, is_worst = self.surprise.fit(belief, step, reading.levels)
                fitted, worst_of = (1, fitted) if is_worst else (fitted, 1)
            known = None if is_impossible else self._stepper.filter.scores(belief)
            if known is not None:
                scores[:count] = scores[count:] = known
            unknown = count if known is None else sum(map(math.isnan, known.tolist()))
            drawn = count - unknown < reading.observed.bit_count()
            if drawn and wants_scores and not self._self_adapting:
                self.innovations.draw_scores(row.before, reading, step, scores, belief)
        mean, std = (self._no_moments,) * 2 if is_impossible else (belief.mean, belief.std)
        self._pack_results.pack_into(
            self._results, 8 * own.ROW_LOGLIK, belief.loglik, fit, fitted, worst_of, drawn,
            wants_scores or not drawn, *mean, *std,
        )  # fmt: skip

    def _write_findings(self, row: Attempt, estimate: Reals) -> None:
        layout, reading, belief = self._layout, row.reading, row.after.belief
        assert belief is not None
        is_sound = row.status != at.LOST and not belief.is_impossible
        if is_sound and (verdict := self._stepper.filter.verdict(belief)):
            row.status, reading.wild = _STATUSES[verdict.status], verdict.set_aside
            estimate[layout.found_levels] = np.append(verdict.process, verdict.sensors)
        else:
            estimate[layout.found_levels] = reading.levels or 1.0
        if reading.wild:
            estimate[layout.faults][bits_of(reading.wild)] = at.WILD
        estimate[layout.findings_at + at.STATUS] = at.LOST if belief.lost else row.status

    def _close(self, row: Attempt, estimate: Reals, stage: int) -> int:
        return stepped.close_step(*self.arrays, row.step.scalars, estimate, row.step.motion, stage)

    def _review_row(self, row: Attempt, estimate: Reals, needs: int, wants_scores: bool) -> bool:
        """Decide on a row that was left open, unless the rivals' kernel takes it."""
        review, results, alarming = self._review, self._results, self._scores[: self._sensors]
        review.budget.renew(row.after)
        if needs != stepped.UNSETTLED:
            is_poor, shortfall = bool(needs & stepped.FITS_POORLY), results[own.SHORTFALL]
            rescued = needs & stepped.NEEDS_RESCUE and review.rescue(self.history, row, shortfall)
            if rescued or is_poor:
                self._scores[:] = math.nan
                self._write_results(row, wants_scores or is_poor)
                needs = self._close(row, estimate, stepped.RESCUED)
            if needs & stepped.MAY_BE_WILD:
                review.gate(row)
            for bit, miss in row.misses.items():
                alarming[bit] = math.copysign(_WILD_SCORE, miss)
            self._close(row, estimate, stepped.GATED if row.misses else stepped.PASSED)
        age = int(results[own.AGE])
        if age >= 0 or row.misses:
            is_sound = not (row.after.is_impossible or self.is_sampling or self.is_settling)
            if is_sound and self._wake(row.reading, max(age, 0)):
                return False
        if review.decide(self.history, row, age):
            self._layout.blocks(self._record)[:, at.CUSUMS : at.ONSETS] = 0
            self._record[at.PAST_ROWS], alarming[:] = 0, math.nan
        return True

    def _settle(self, row: Attempt, estimate: Reals) -> int:
        """Close a row that is no longer as its first try left it."""
        results, belief = self._results, row.after.belief
        assert belief is not None
        self._write_findings(row, estimate)
        if row.status == at.LOST or row.reading.wild:
            results[own.FIRST_ESS] = math.nan
        if math.isnan(results[own.FITTED]):
            results[own.FITTED] = results[own.DRAWN] = 0
        results[own.ROW_LOGLIK] = belief.loglik
        self._moments[:] = belief.mean + belief.std
        return self._close(row, estimate, stepped.SETTLED)

    def tune_proposal(
        self, before: Belief | None, step: Step, after: Belief, index: int, due: int
    ) -> None:
        """Run the trial and the probes that are due, given a row's first step."""
        if self.guidance and due & stepped.TRIAL_DUE:
            self.guidance.try_other(before, step, after)
        if self.guidance and due & stepped.TUNING_DUE:
            self.guidance.tune(before, step, index)
            self._apply_tuning()

    def learn(self, before: FilterState, reading: Reading, step: Step, is_spoilt: bool) -> None:
        """Take a step of SPSA on the model's parameters, if one is due."""
        learning, segments = self.learning, self.history.segments
        if learning is None:
            return
        if learning.by_row and reading.observed and step.motion != STAY and not is_spoilt:
            learning.learn([Segment(before, [reading])], reading.index)
            self._apply_tuning()
        elif not learning.by_row and learning.due(segments):
            learning.learn(segments[-3:-1], reading.index)
            self._apply_tuning()
