"""Look ahead by moving a copy of the belief, with nothing observed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nestrack.algorithms.base import MOVE, Step
from nestrack.algorithms.gaussian.gaussian_sum import GaussianBelief
from nestrack.control.innovations import Innovations
from nestrack.control.stepping import FilterState, Purpose, Stepper
from nestrack.errors import NestrackError, RowError
from nestrack.model.language.distributions.discrete import ROUNDING_VARIANCE
from nestrack.model.language.graph import leaves
from nestrack.posterior.readout import Readout, own_scalars
from nestrack.rows import as_number

# A future row's time in seconds, if it has one, and its values.
PlannedRow = tuple[float | None, Mapping[str, Any]]

_MOST_MOVES = 10_000
# A model that reads dt takes longer moves, rather than more than this many particle-moves.
_WORK = 20_000_000


class _Path:
    """A state that is moved on from the present, within a limit on the steps that it takes."""

    def __init__(self, stepper: Stepper, now: FilterState, index: int) -> None:
        self.state, self._stepper, self._index = now, stepper, index
        self.steps_left = min(_MOST_MOVES, max(10 * _WORK // stepper.filter.particle_count, 10))
        self._sampled = not isinstance(now.belief, GaussianBelief)
        self._moves = 0

    @property
    def key(self) -> int:
        return self._stepper.key(self._index, Purpose.FORECAST) ^ self._moves << 47

    def move(self, t: float, values: dict[str, float]) -> Step:
        stepper, before = self._stepper, self.state
        reading = stepper.reading(self._index, t, values)
        reading.observed, reading.sampled = 0, self._sampled
        stepper.check_inputs(before, (reading,))
        step, substeps = stepper.step_for(before, reading), stepper.filter.substeps
        if substeps and before.belief and step.motion == MOVE:
            plan = substeps.plan(step.scalars, before.belief.mean, before.belief.std)
            self.steps_left -= len(plan.scalars)
            if self.steps_left < 0 or plan.note:
                cause = plan.note.partition(";")[0] or "it takes too many steps of the rates"
                raise NestrackError(f"no forecast reaches t={t:g}: {cause}", "limit")
        self._moves += 1
        step.key, step.split = self.key, () if stepper.filter.nested else step.split
        self.state = after = stepper.complete(before, reading, step)
        if after.belief is None or after.is_impossible or after.belief.lost:
            raise NestrackError(f"the equations give NaN or infinity by t={t}")
        return step


def _described(
    stepper: Stepper,
    state: FilterState,
    index: int,
    readout: Readout | None,
    move: Mapping[str, float] | None = None,
) -> dict[str, Any]:
    assert state.belief is not None
    model, means = stepper.model, np.array(state.belief.mean)
    if model.bounds.limits_states:
        model.bounds.confine(means, stepper.filter.layout.params(stepper.scalars))
    mean, std = (
        dict(zip(model.states, x, strict=False)) for x in (means.tolist(), state.belief.std)
    )
    extras = readout.describe(state, index, move) if readout else {}
    return {"t": state.t, "mean": mean, "std": std, **extras}


def forecast(
    stepper: Stepper,
    now: FilterState,
    pace: float,
    horizon: float,
    index: int,
    readout: Readout | None = None,
) -> dict[str, Any]:
    """Return `t`, `mean` and `std`, `horizon` seconds on."""
    return _described(stepper, look_ahead(stepper, now, pace, horizon, index), index, readout)


def look_ahead(
    stepper: Stepper, now: FilterState, pace: float, horizon: float, index: int
) -> FilterState:
    """Return the state `horizon` seconds on, with the inputs held, in moves of about `pace`."""
    if not (horizon >= 0 and math.isfinite(now.t + horizon)):
        raise NestrackError("horizon must be a finite number of seconds, 0 or more")
    path, transition = _Path(stepper, now, index), stepper.model.transition
    moves = max(round(min(horizon / (pace or 1.0), 1e18)), horizon > 0)
    if any(node.value == "dt" for node in leaves(transition.values(), "scalar")):
        moves = min(moves, 1000, max(_WORK // stepper.filter.particle_count, 10))
    elif moves > (most := path.steps_left):
        raise NestrackError(f"that horizon is {moves} moves ahead; the limit is {most}", "limit")
    for move in range(1, moves + 1):
        path.move(now.t + horizon * (move / moves), {})
    return path.state


def forecast_along(
    stepper: Stepper,
    now: FilterState,
    rows: Sequence[PlannedRow],
    index: int,
    readout: Readout | None = None,
) -> list[dict[str, Any]]:
    """Return a forecast for each of some future rows, with the `readings` to expect.

    Before the first row of a stream `now` has no belief, and the first of these starts the state.
    """
    model, path, expected = stepper.model, _Path(stepper, now, index), _Expected(stepper)
    if len(rows) > path.steps_left:
        raise NestrackError(f"rows: a forecast takes at most {path.steps_left:,}", "limit")
    path.steps_left += 10 * len(rows)
    reports = {name for names in model.restarts.values() for name in names} & stepper.bits.keys()
    always = reports.difference(*(given for _, given in rows))
    items = []
    for number, (t, given) in enumerate(rows):
        try:
            last = None if path.state.belief is None else path.state.t
            t = (0.0 if last is None else last + 1) if t is None else t
            if last is not None and t < last:
                raise RowError(f"t={t:g} is before {last:g}; a forecast only goes forward")
            values = _inputs(stepper, given)
            # The values of these don't count. They only end their accumulators' periods.
            step = path.move(t, values | dict.fromkeys(always | (reports & given.keys()), 0.0))
        except RowError as error:
            raise RowError(f"rows.{number}: {error.detail}", error.code) from None
        move = own_scalars(model, values, 0.0 if last is None else t - last)
        items.append(_described(stepper, path.state, index, readout, move))
        items[-1]["readings"] = expected(path.state, step, path.key + 8)
        if ignored := sorted(map(str, given.keys() - stepper.bits.keys())):
            items[-1]["ignored"] = ignored
    return items


def _inputs(stepper: Stepper, given: Mapping[str, Any]) -> dict[str, float]:
    """Return a row's inputs, increments and attributes."""
    values = {}
    for name in [name for name in given if stepper.bits.get(name) == 0]:
        try:
            if (number := as_number(given[name])) is not None:
                values[name] = number
        except ValueError as error:
            raise RowError(f"values.{name}: {error}") from None
    return values


class _Expected:
    """Gives the mean and sd of each reading that can be foretold."""

    def __init__(self, stepper: Stepper) -> None:
        self._model = model = stepper.model
        self._innovations = Innovations(stepper)
        # A reading of a rotation is predicted only as its own distance from the state.
        turns = {name for names in model.rotation_readings.values() for name in names}
        awaited = {name for name, start in model.inputs.items() if start is None}
        self._needs = {
            name: awaited & {x.value for x in leaves(model.marginals[name].parameters(), "scalar")}
            for name in model.predictable
            if name not in turns
        }

    def __call__(self, state: FilterState, step: Step, key: int) -> dict[str, dict[str, float]]:
        assert state.belief is not None
        held, readings = state.held.keys(), {}
        names = [name for name, needs in self._needs.items() if needs <= held]
        for name, (mean, std) in self._innovations.predict(state.belief, step, names, key).items():
            rounding = ROUNDING_VARIANCE * self._model.marginals[name].discrete
            readings[name] = {"mean": mean, "std": math.sqrt(max(std * std - rounding, 0.0))}
        return readings
