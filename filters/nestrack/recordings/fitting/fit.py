"""Fit a model's parameters to a recording, and say how well the data determine them."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tqdm import tqdm

from nestrack.errors import SettingsError
from nestrack.kernels.core.arrays import Reals
from nestrack.recordings.data import Columns, read_data, read_model
from nestrack.recordings.fitting.box import Box
from nestrack.recordings.fitting.likelihood import Likelihood
from nestrack.recordings.fitting.peak import FLAT, Quadratic
from nestrack.recordings.fitting.review import review
from nestrack.recordings.fitting.search import Progress, Search
from nestrack.tracker import Tracker

_MOST_REVIEWS = 4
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
    aic: float = math.nan
    """Akaike's criterion. Of two fits that rest on the same readings, the lower is better."""
    count: int = 0
    """How many readings the fit rests on."""


def fit(
    model: Any,
    data: Any,
    learn: Mapping[str, tuple[float, float]],
    *,
    by: str | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Fit:
    """Return the values of some parameters under which a recording is most likely.

    `learn` gives each one's (low, high); the search starts from the model's value, or that in
    `params`. With `by`, that column tells apart several series, which share the parameters. The
    rest is as for `track`. Without `progress`, a terminal shows it, and each of the result's notes
    is also a warning.
    """
    if by is not None and settings.get("fleet") is None:
        settings["fleet"] = {"max": 2**30}
    tracker = Tracker(read_model(model), **{"seed": 0, "adapt": False} | settings)
    if tracker.settings.targets:
        raise SettingsError("`fit` takes readings of known targets, not detections with `targets`")
    if tracker.settings.tuning.params:
        raise SettingsError("tuning.params: `fit` needs the other parameters to hold still")
    box, remarks = Box(tracker.model, learn), list[str]()
    by = by or ("key" if tracker.fleet else None)
    rows = read_data(data, tracker.model, tracker.settings.time_unit, remarks.append, by)
    rows = rows if isinstance(rows, Columns) else list(rows)
    point = box.point(tracker.model.params | tracker.settings.params)
    reviewed = review(tracker, rows, box.values(point))
    with _shown(progress) as show:
        search = Search(box, show)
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
    if count := reviewed.jumps:
        notes.append(f"the state jumps at {count:,} of the rows, which counts as process noise")
    notes += [*remarks, *reviewed.notes]
    for note in notes if progress is None else ():
        warnings.warn(note, stacklevel=2)
    aic = 2 * (len(point) - loglik)
    return Fit(box.values(point), std, loglik, notes, reviewed.advice, aic, used.count)


def _errors(box: Box, point: Reals, shape: Quadratic) -> tuple[dict[str, float], list[str]]:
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
