"""Where things are in the records of one model's targets, and the plan that says so to kernels."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from statistics import NormalDist

import numpy as np

from nestrack.algorithms.one_gaussian import one_gaussian
from nestrack.algorithms.state_space import StateSpace
from nestrack.control.linearised import Linearised
from nestrack.control.plans import row_plan
from nestrack.control.stepping import Reading, Stepper
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.posterior.scores import SUMS
from nestrack.kernels.rows import target_record as at
from nestrack.kernels.rows.bank import BEAM, bank_places
from nestrack.model.analysis.levels import LevelledModel
from nestrack.settings import Settings

DEFAULT_GATE = 1e-9
# The widest jump of an angle or a rotation.
_WIDEST_TURN = 1.0


def gate_score(gate: float) -> float:
    """Return how many sds out a normal reading has this chance, on either side."""
    return -NormalDist().inv_cdf(max(gate, 1e-300) / 2) if gate else math.inf


class Layout:
    """The places depend on the model and the filter alone, so records outlast other settings."""

    def __init__(self, stepper: Stepper, settings: Settings) -> None:
        model, algorithm = stepper.model, stepper.filter
        assert isinstance(model, LevelledModel)
        self.stepper, self.model, self._settings = stepper, model, settings
        self.gaussian = gaussian = one_gaussian(algorithm)
        self.linearised = Linearised(model, algorithm.layout, gaussian)
        self.free_levels = model.free_levels(settings.tuning.params)
        """Whether each level may differ from 1."""
        columns, sensors = len(model.columns), len(model.observations)
        size = len(gaussian.inner) if gaussian else 0

        start = at.CARRIED + len(stepper.unstarted.carried)
        self.carried = slice(at.CARRIED, start)
        self.flat = slice(start, start + (columns + size * size if gaussian else 0))
        """The Gaussian."""
        self.levels = slice(self.flat.stop, self.flat.stop + 1 + sensors)
        self.sensors = slice(self.levels.stop, self.levels.stop + at.SENSOR_BLOCK * sensors)
        has_bank = self.linearised.is_possible
        self._past_at = self.sensors.stop + has_bank * 2 * (self.flat.stop - at.CLOCK)
        self.width = self._past_at + has_bank * 2 * at.CHECKPOINT_ROWS * (1 + len(stepper.names))
        _, _, self.rivals_at, rival = bank_places(columns, size, self.linearised.parts)
        self.bank_width = has_bank * (self.rivals_at + BEAM * rival)

        self.findings_at = at.MOMENTS + 2 * len(model.states)
        """Where an estimate has its findings; then where it has its levels and its faults."""
        first = self.findings_at + at.LEVELS
        self.found_levels = slice(first, first + 1 + sensors)
        self.faults = slice(first + 1 + sensors, first + 1 + 2 * sensors)
        self.estimate_width = self.faults.stop
        self.found_flat = slice(self.faults.stop, self.faults.stop + self.flat.stop - start)
        """Where a wide estimate has its Gaussian. Its scalars follow."""
        self.wide_width = self.found_flat.stop + len(stepper.scalars)

        self.blank = np.zeros(self.width)
        """The record before any row."""
        self.blank[[at.CLOCK, at.WAIT, at.ELSEWHERE]] = math.nan, 1, gaussian is None
        self.blank[self.carried], self.blank[self.levels] = stepper.unstarted.carried, 1.0
        self.monitored = bool(settings.gate or settings.recovery or settings.adapt)

    def blocks(self, records: Reals) -> Reals:
        """Return a view of the sensors' blocks, as (..., sensors, SENSOR_BLOCK)."""
        return records[..., self.sensors].reshape(
            *records.shape[:-1], len(self.model.observations), at.SENSOR_BLOCK
        )

    @cached_property
    def plan(self) -> Ints:
        """For the rows whose step is taken in Python."""
        return self.plan_with((), ())

    def plan_with(self, linearisation: Iterable[int], own: Iterable[int]) -> Ints:
        settings, stepper = self._settings, self.stepper
        shape: Mapping[int, int] = {
            at.LEVEL_PLACE: stepper.level_places.start,
            at.GAUSSIAN_AT: self.flat.start,
            at.LEVELS_AT: self.levels.start,
            at.SENSORS_AT: self.sensors.start,
            at.CHECKPOINTS_AT: self.sensors.stop,
            at.PAST_AT: self._past_at if self.monitored else 0,
            at.SELECTS: len(stepper.filter.parts) > 1,
            at.ADAPTS: bool(settings.adapt),
            at.RECOVERS: bool(settings.recovery),
        }
        levels = {at.HAS_LEVEL: self.free_levels[1:], at.MAY_FALL: self.model.may_fall[1:]}
        fields = self.linearised.sensor_fields | levels
        parts = np.asarray(linearisation, np.int64), np.asarray(own, np.int64)
        return row_plan(self.model, stepper.filter.layout, shape, fields, *parts)

    def numbers(self, scalars: Reals) -> Reals:
        """Return a plan's numbers, up to those of the columns."""
        gate, params = self._settings.gate or 0.0, self.stepper.filter.layout.params(scalars)
        limits = gate_score(gate), gate_score((gate or DEFAULT_GATE) * self.monitored)
        return np.concatenate([scalars, limits, self.model.bounds.readings(params).ravel()])

    def column_numbers(self, scalars: Reals) -> Reals:
        """Return (columns, COLUMN_SIZE)."""
        model, stepper = self.model, self.stepper
        numbers = np.zeros((len(model.columns), at.COLUMN_SIZE))
        if not (self.gaussian and self.bank_width and self.monitored):
            return numbers
        step = stepper.step_for(stepper.unstarted, Reading(0, 0.0, {}, 0, False), scalars)
        stated = model.bounds.states(stepper.filter.layout.params(scalars))
        bounds = np.where(model.bounds.wraps[:, None], [-np.inf, np.inf], stated)
        own, prior = self.gaussian.numbers(scalars).reshape(-1, 2), stepper.bounds(None, step)
        numbers[:, at.LOW : at.PRIOR_LOW] = own if len(own) else bounds
        numbers[:, at.PRIOR_LOW : at.PRIOR_SD] = prior
        seen, space = model.seen_by(-1), StateSpace.of(model)
        may_jump = np.array([x in seen and x in model.states for x in model.columns])
        widest = np.where(space.angles | space.rotations, _WIDEST_TURN, np.diff(prior)[:, 0] / 2)
        numbers[:, at.WIDEST] = np.where(may_jump, widest, 0.0)
        start = stepper.filter.running(None).step(None, step)
        if not start.is_impossible:
            numbers[:, at.PRIOR_SD] = np.minimum(start.std, numbers[:, at.WIDEST])
        return numbers

    @cached_property
    def _fixed_limits(self) -> list[tuple[int, float, float]]:
        """The place in an estimate and the bounds of each mean that has any, if they never vary."""
        bounds, states = self.model.bounds, len(self.model.states)
        ends = [] if bounds.params_read else bounds.states({})[:states].tolist()
        return [
            (at.MOMENTS + k, low, high)
            for k, (low, high) in enumerate(ends)
            if min(-low, high) < math.inf
        ]

    def confine(self, estimates: Reals, scalars: Reals) -> None:
        """Bring the means in estimates within the states' bounds."""
        if estimates.size == estimates.shape[-1] and (limits := self._fixed_limits):
            for place, low, high in limits:
                if not low <= estimates.item(place) <= high:
                    break
            else:
                return
        means = estimates[..., at.MOMENTS : at.MOMENTS + len(self.model.states)]
        self.model.bounds.confine(means, self.stepper.filter.layout.params(scalars))

    def flattened(self, gaussian: Reals) -> Reals:
        """Return a mean above the rows of a root over all columns, as a record holds it."""
        inner = self.gaussian.inner if self.gaussian else []
        root = (
            np.linalg.qr(gaussian[1:, inner], "r")
            if len(inner) < gaussian.shape[1]
            else gaussian[1:]
        )
        return np.concatenate([gaussian[0], np.ravel(root)])

    def stop_adapting(self, records: Reals) -> None:
        """Go on from each record's belief under the model as stated, with no alarm building up."""
        records[..., [at.RIVALS, at.ADAPTED, at.PAST_ROWS]] = 0
        records[..., self.levels] = 1.0
        self.blocks(records)[..., at.CUSUMS : at.VALUE] = 0

    def forget_scores(self, records: Reals) -> None:
        self.blocks(records)[..., : 2 * SUMS] = 0

    def check(self, records: Reals) -> None:
        """Raise ValueError unless rows could have left these records, as far as that matters."""
        optional = np.zeros(self.width, bool)
        optional[at.CLOCK : self.carried.stop] = optional[self.sensors.stop :] = True
        counts, levels = records[:, : at.NONLINEARITY], records[:, self.levels]
        counts = np.delete(counts, at.PACE, axis=1)
        sound = (
            (np.isfinite(records) | optional).all()
            and not np.isinf(records[:, at.CLOCK : self.carried.stop]).any()
            and ((counts >= 0) & (counts < 2**48)).all()
            and (records[:, at.PACE] >= 0).all()
            and (records[:, at.RIVALS] <= BEAM * bool(self.bank_width)).all()
            and (self.bank_width or not records[:, at.ADAPTED].any())
            and not records[:, at.WAKE].any()
            and ((levels > 1e-6) & (levels < 1e6)).all()
            and (abs(self.blocks(records)[..., at.ONSETS : at.PERSISTENCE]) < 2**48).all()
        )
        if not sound:
            raise ValueError("its records hold impossible numbers")
