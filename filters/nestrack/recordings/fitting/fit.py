"""Fit a model's parameters to a recording, and say how well the data determine them."""

import math
import statistics
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from nestrack.control.tuning.spsa import Gains, Spsa
from nestrack.errors import SettingsError
from nestrack.kernels.core.arrays import Reals
from nestrack.model import Model
from nestrack.model.language.graph import leaves
from nestrack.model.language.names import suggestion
from nestrack.recordings.data import Columns, read_data, read_model
from nestrack.recordings.fitting.likelihood import Likelihood, review
from nestrack.recordings.fitting.peak import FLAT, Function, Quadratic, climb, expand, first_steps
from nestrack.tracker import Tracker

Progress = Callable[[int, float, Mapping[str, float]], None]
"""Told after each pass over the data of their number, and the best log-likelihood and values."""

_MOST_REVIEWS = 4
# In nats, the fall over which differences are taken. A Gaussian sum's splits make it a bit rough.
_DROPS = {"kalman": 0.002, "ukf": 0.01, "gaussian-sum": 0.1}
_SPSA_STEPS, _SPSA_GAINS = 30, Gains(first=0.3, patience=10, floor=0.02, probe=0.3)
_DRAWS_AVERAGED, _NOISY_NEWTON_STEPS = 3, 3
# A value is undetermined if its sd is this share of its range, or this many times what it would be
# if the others were known.
_VAGUE, _ENTANGLED = 0.3, 20


@dataclass
class Fit:
    params: dict[str, float]
    std: dict[str, float]
    """Standard errors, from the likelihood's curvature; infinite where it has none."""
    loglik: float
    notes: list[str] = field(default_factory=list)
    """Why a value is not to be trusted, and which readings were left out."""
    advice: list[str] = field(default_factory=list)
    """That of the diagnostics, at these values."""


def fit(
    model: Any,
    data: Any,
    learn: Mapping[str, tuple[float, float]],
    *,
    progress: Progress | None = None,
    **settings: Any,
) -> Fit:
    """Return the values of some parameters under which a recording is most likely.

    `learn` gives each one's (low, high); the search starts from the model's value, or that in
    `params`. The rest is as for `track`. Without `progress`, a terminal shows it, and each of the
    result's notes is also a warning.
    """
    tracker = Tracker(read_model(model), **{"seed": 0} | settings)
    if tracker.fleet or tracker.settings.targets:
        raise SettingsError("`fit` takes the recording of one target, without `fleet` or `targets`")
    if tracker.settings.tuning.params:
        raise SettingsError("tuning.params: `fit` needs the other parameters to hold still")
    box, remarks = _Box(tracker.model, learn), list[str]()
    rows = read_data(data, tracker.model, tracker.settings.time_unit, remarks.append)
    rows = rows if isinstance(rows, Columns) else list(rows)
    point = box.point(tracker.model.params | tracker.settings.params)
    reviewed = review(tracker, rows, box.values(point))
    with _shown(progress) as show:
        search = _Search(box, show)
        for _ in range(_MOST_REVIEWS):
            used = reviewed
            point, shape, loglik = search.run(Likelihood(tracker, used), point)
            reviewed = review(tracker, rows, box.values(point))
            if len(reviewed.outliers ^ used.outliers) <= len(used.outliers) // 20 and (
                reviewed.kind == used.kind
            ):
                break
    std, notes = _errors(box, point, shape)
    if count := len(used.outliers):
        notes.append(f"{count:,} reading{'s were' if count > 1 else ' was'} left out as impossible")
    notes += [*remarks, *reviewed.notes]
    for note in notes if progress is None else ():
        warnings.warn(note, stacklevel=2)
    return Fit(box.values(point), std, loglik, notes, reviewed.advice)


class _Box:
    """Maps the bounds to the unit box: by logarithms where they are positive."""

    def __init__(self, model: Model, learn: Mapping[str, tuple[float, float]]) -> None:
        if not isinstance(learn, Mapping) or not learn:
            raise SettingsError('learn: name the parameters and their bounds, as {"q": (0.1, 10)}')
        roots = [
            *model.initial.values(),
            *model.transition.values(),
            *model.log_likelihood.values(),
        ]
        read = {node.value for node in leaves(roots, "scalar")}
        self.bounds: dict[str, tuple[float, float]] = {}
        for name, pair in learn.items():
            where = f"learn.{str(name)[:128]}"
            if name not in model.params:
                raise SettingsError(
                    f"{where}: not a parameter{suggestion(str(name), model.params)}"
                )
            if name not in read:
                raise SettingsError(f"{where}: no state or observation depends on it")
            try:
                low, high = map(float, pair)
            except (TypeError, ValueError):
                low = high = math.nan
            if not 1e-9 * max(abs(low), abs(high), 1e-290) < high - low < math.inf:
                raise SettingsError(f"{where}: the bounds must be finite, with low below high")
            self.bounds[name] = low, high
        self._ends = np.array(list(self.bounds.values())).T
        self._logged = self._ends[0] > 0
        self._low, high = self._stretched(self._ends)
        self._width = high - self._low

    def _stretched(self, values: Reals) -> Reals:
        return np.where(self._logged, np.log(np.where(self._logged, values, 1)), values)

    def point(self, values: Mapping[str, float]) -> Reals:
        """A value outside its bounds starts well within them."""
        given = np.array([values[name] for name in self.bounds])
        inside = np.clip(given, *self._ends)
        point = (self._stretched(inside) - self._low) / self._width
        return np.asarray(np.where(inside == given, point, point.clip(0.25, 0.75)))

    def values(self, point: Reals) -> dict[str, float]:
        # A bound of 0 is often no valid value, as for an sd.
        stretched = self._low + np.where(self._logged, point, point.clip(1e-12, 1)) * self._width
        values = np.where(self._logged, np.exp(np.where(self._logged, stretched, 0)), stretched)
        return dict(zip(self.bounds, np.clip(values, *self._ends).tolist(), strict=True))

    def slopes(self, point: Reals) -> Reals:
        """Return how fast each value changes with its coordinate."""
        return np.asarray(self._width * np.where(self._logged, [*self.values(point).values()], 1))


class _Search:
    def __init__(self, box: _Box, progress: Progress) -> None:
        self._box, self._progress = box, progress
        self._passes = 0

    def run(self, likelihood: Likelihood, start: Reals) -> tuple[Reals, Quadratic, float]:
        """Return the peak, the shape of the log-likelihood around it, and its height."""
        known: dict[tuple[int, bytes], float] = {}
        best = -math.inf, start

        def height(point: Reals, draw: int = 0) -> float:
            nonlocal best
            key = draw, np.round(point, 14).tobytes()
            if key not in known:
                known[key] = likelihood(self._box.values(point), draw)
                best = (known[key], point.copy()) if known[key] > best[0] else best
                self._passes += 1
                self._progress(self._passes, best[0], self._box.values(best[1]))
            return known[key]

        if likelihood.kind:
            point, shape = climb(height, start, _DROPS[likelihood.kind])
        else:
            point, shape = self._sampled(height, start)
        return point, shape, height(point)

    def _sampled(self, height: Callable[..., float], point: Reals) -> tuple[Reals, Quadratic]:
        """SPSA gets near. Then Newton's method, on differences that rise well above the noise."""
        box = self._box
        spsa = Spsa(box.values(point), box.bounds, _SPSA_GAINS)

        def cost(values: dict[str, float], draw: int) -> float:
            return -height(box.point(values), draw)

        for draw in range(1, _SPSA_STEPS + 1):
            spsa.improve(partial(cost, draw=draw), draw)
        point, draws = box.point(spsa.values()), range(_DRAWS_AVERAGED)
        noise = statistics.stdev(height(point, draw) for draw in range(2 * _DRAWS_AVERAGED))
        averaged: Function = lambda at: statistics.fmean(height(at, x) for x in draws)  # noqa: E731
        steps = 5 * first_steps(len(point))
        for _ in range(_NOISY_NEWTON_STEPS):
            shape = expand(averaged, point, steps, max(1.0, 5 * noise))
            start, point, steps = point, shape.peak(2.0), shape.steps
            if (abs(point - start) < steps / 2).all():
                break
        return point, shape


def _errors(box: _Box, point: Reals, shape: Quadratic) -> tuple[dict[str, float], list[str]]:
    """Return the standard errors, and remarks on values that the data leave open."""
    own = shape.information.diagonal()
    curved, ends = own > 1e-2, np.minimum(point, 1 - point) < 1e-2 * shape.steps
    alone = np.where(curved, 1 / np.sqrt(np.where(curved, own, 1)), np.inf)
    # Those on a bound stay there, so they don't add to the others' errors.
    spread, free = alone.copy(), np.flatnonzero(curved & ~ends)
    correlations = shape.information[np.ix_(free, free)] * np.outer(alone[free], alone[free])
    sizes, axes = np.linalg.eigh(correlations)
    inflation = np.sqrt(axes**2 @ (1 / np.maximum(sizes, FLAT)))
    spread[free] *= np.where((axes[:, sizes < FLAT] ** 2).sum(axis=1) > 0.01, np.inf, inflation)

    notes, names = [], list(box.bounds)
    entangled = [names[at] for at in free if spread[at] > _ENTANGLED * alone[at]]
    for at, name in enumerate(names):
        sloping = ends[at] and abs(shape.slopes[at]) > 1
        if spread[at] > _VAGUE and name not in entangled and not sloping:
            notes.append(f"the data don't determine {name}: most of its range fits about as well")
        if ends[at] and (sloping or abs(shape.slopes[at]) > 1e-3 or curved[at]):
            side, bound = ("lower", 0) if point[at] < 0.5 else ("upper", 1)
            limit = box.bounds[name][bound]
            notes.append(
                f"{name} sits on its {side} bound, {limit:g}; the best value may lie beyond"
            )
    if entangled:
        notes.append(
            f"the data don't determine {' and '.join(entangled)} apart: a change in one is made up "
            "for by another, so fix one of them"
        )
    return dict(zip(names, (spread * box.slopes(point)).tolist(), strict=True)), notes


def describe_progress(passes: int, loglik: float, values: Mapping[str, float]) -> str:
    shown = ", ".join(f"{name} {value:.4g}" for name, value in values.items())
    return f"pass {passes}: loglik {loglik:.2f} at {shown}"


@contextmanager
def _shown(progress: Progress | None) -> Iterator[Progress]:
    with tqdm(
        bar_format="{elapsed} {desc}", leave=False, disable=True if progress else None
    ) as bar:
        yield progress or (lambda *state: bar.set_description_str(describe_progress(*state)))
