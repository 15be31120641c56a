"""Read what the heaviest rival says of past rows, so that a smoother can filter them that way."""

from dataclasses import replace

import numpy as np

from nestrack.control.adaptation.jumps import Jumps
from nestrack.control.adaptation.surprise import Surprise
from nestrack.control.layout import DEFAULT_GATE, Layout
from nestrack.control.stepping import MOST_ROUNDS, FilterState, Purpose, Reading, as_bits
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.rows import target_record as at
from nestrack.kernels.rows.bank import HINDSIGHT, REMEMBERED, WORDS
from nestrack.kernels.rows.explanations import DIGITS, FLAG, PROCESS_LEVELS, SENSOR_LEVELS

_DRAWS, _JUMP_CHANCE = 512, 3e-3


class Hindsight:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._stepper = layout, layout.stepper
        self.words = -(-layout.linearised.parts // DIGITS)
        """How many an explanation has."""
        self._surprise = Surprise(layout.stepper.filter)
        self._jumps = Jumps(layout.stepper, layout.model, self._surprise)

    def decoded(self, words: Reals) -> tuple[Reals, np.ndarray, np.ndarray]:
        """Return the levels, wild readings and jumps that (rows, words) explanations give."""
        linearised, parts = self._layout.linearised, np.arange(self._layout.linearised.parts)
        digits = np.zeros((len(words), len(parts) + 1), np.int64)
        digits[:, :-1] = words.astype(np.int64)[:, parts // DIGITS] >> 4 * (parts % DIGITS) & 15
        group, own = (digits[:, linearised.sensor_fields[part]] for part in (at.GROUP, at.OWN))
        ladder = np.array([*SENSOR_LEVELS, SENSOR_LEVELS[-1]])
        sensors = np.maximum(ladder[group % FLAG] * ladder[own % FLAG], 1 / 30)
        levels = np.column_stack([np.array(PROCESS_LEVELS)[digits[:, 0] % FLAG], sensors])
        levels = np.where(self._layout.free_levels, levels, 1.0)
        return levels, (group | own) >= FLAG, digits[:, 0] >= FLAG

    def remembered(self, bank: Reals, newest: int) -> list[Reals | None]:
        """Return the words of each row up to the `newest`, as far back as they are remembered."""
        first = self._layout.rivals_at + WORDS + self.words
        said = bank[first : first + HINDSIGHT * self.words].reshape(HINDSIGHT, -1)
        known = {int(x): said[age] for age, x in enumerate(bank[REMEMBERED:][:HINDSIGHT]) if x}
        return [known.get(index) for index in range(min(known, default=newest), newest + 1)]

    def revised(
        self, before: FilterState, reading: Reading, scalars: Reals, words: Reals | None
    ) -> Reading:
        """Return a reading under an explanation, or as it was if there is none."""
        if words is None:
            return reading
        (levels,), (wild,), (jumped,) = self.decoded(words[None])
        observed = self._stepper.given(reading) & ~reading.stale & ~as_bits(wild)
        reading = replace(
            reading, observed=observed, levels=tuple(levels.tolist()), widening=(), rounds=0
        )
        return self.with_jump(before, reading, scalars, bool(jumped))

    def with_jump(
        self, before: FilterState, reading: Reading, scalars: Reals, jumped: bool
    ) -> Reading:
        """Return a reading with the jump that reaches its observations that are beyond the gate; or
        those that are merely far out, if the state is known to have `jumped`."""
        below = _JUMP_CHANCE if jumped else DEFAULT_GATE
        stepper, blind = self._stepper, replace(reading, observed=0)
        moved = stepper.advance(before, blind, scalars)
        if moved.belief is None or moved.is_impossible or before.belief is None:
            return reading
        step = stepper.step_for(before, reading, scalars)
        sample = stepper.filter.sample(
            moved.belief, _DRAWS, stepper.key(reading.index, Purpose.GATE)
        )
        chances = self._surprise.chances(sample, step, below)
        far = sum(1 << bit for bit, chance in chances.items() if chance < below) & reading.observed
        spread = self._jumps.least_widening(moved.belief, reading, step, far, None) if far else None
        return replace(reading, widening=tuple(spread), rounds=MOST_ROUNDS) if spread else reading
