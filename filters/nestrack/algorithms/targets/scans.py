"""Sort a row's detections into scans, and those into arrays."""

from array import array
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from nestrack.errors import RowError
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.model import Model
from nestrack.model.language.components import components
from nestrack.model.language.names import suggestion

Detection = Mapping[str, float | str]
MOST_KINDS = 64


class Group(NamedTuple):
    """Detections that have the same observations."""

    names: tuple[str, ...]
    readings: Reals
    """(detections, names)"""
    positions: Ints
    """Their places in the row."""


Scan = list[Group]
"""What one sensor saw, in which each target is at most once."""


class Sorted(NamedTuple):
    scans: list[Scan]
    observed: int
    """Bit i is set if some detection has observation i."""
    ignored: frozenset[str]


class _Kind(NamedTuple):
    names: tuple[str, ...]
    observed: int
    ignored: frozenset[str]


class ScanReader:
    def __init__(self, model: Model) -> None:
        self._model = model
        # The spatial index takes the first two, for which a class or a count would be no use.
        self._names = sorted(model.observations, key=lambda name: model.marginals[name].discrete)
        self._bits = {name: 1 << bit for bit, name in enumerate(model.observations)}
        self._kinds: dict[tuple[str, ...], _Kind] = {}

    def sort(self, detections: Sequence[Detection]) -> Sorted:
        """Detections with no observation in common are of different sensors. Raises RowError."""
        if not detections:
            return Sorted([[]], 0, frozenset())
        kind = self._kind(tuple(detections[0]), 0)
        if sum(map(len, detections)) == len(kind.names) * len(detections) and not kind.ignored:
            with suppress(KeyError, TypeError):  # As a rule they are all alike, and all numbers.
                positions = np.arange(len(detections))
                group = Group(kind.names, _readings(detections, kind.names), positions)
                return Sorted([[group]], kind.observed, kind.ignored)

        places: dict[tuple[str, ...], list[int]] = {}
        observed, ignored = 0, set[str]()
        for position, detection in enumerate(detections):
            kind = self._kind(tuple(detection), position)
            for name in kind.names:
                if isinstance(value := detection[name], str):
                    problem = f"{ascii(value)[:40]} is not a finite number"
                    raise RowError(f"detections.{position}.{name}: {problem}")
            places.setdefault(kind.names, []).append(position)
            observed |= kind.observed
            ignored |= kind.ignored
        if len(places) > MOST_KINDS:
            problem = f"{len(places)} different sets of observations in one row"
            raise RowError(f"detections: {problem}; the limit is {MOST_KINDS}", "limit")
        groups = [
            Group(names, _readings([detections[at] for at in own], names), np.array(own))
            for names, own in places.items()
        ]
        owners: dict[str, int] = {}
        links = [(owners.setdefault(x, k), k) for k, names in enumerate(places) for x in names]
        scans = [[groups[k] for k in part] for part in components(len(groups), links)]
        return Sorted(scans, observed, frozenset(ignored))

    def _kind(self, given: tuple[str, ...], position: int) -> _Kind:
        if kind := self._kinds.get(given):
            return kind
        model, unknown = self._model, frozenset(given).difference(self._bits)
        for name in sorted(unknown):
            if name in model.inputs or name in model.increments:
                cure = "which holds for the whole scan; put it in the row's `values`"
                raise RowError(f"detections.{position}: {name!r} is an input, {cure}")
        if len(unknown) == len(given):
            hint = suggestion(min(unknown)[:128], self._names) if unknown else ""
            raise RowError(f"detections.{position} has none of the model's observations{hint}")
        names = tuple(name for name in self._names if name in given)
        kind = _Kind(names, sum(map(self._bits.__getitem__, names)), unknown)
        if len(self._kinds) < MOST_KINDS and len(unknown) < 32:
            self._kinds[given] = kind
        return kind


def _readings(detections: Sequence[Detection], names: tuple[str, ...]) -> Reals:
    """Raises TypeError for text, which NumPy would parse."""
    values: Iterable[Any] = map(itemgetter(*names), detections)
    numbers = array("d", list(chain.from_iterable(values) if len(names) > 1 else values))
    return np.ndarray((len(detections), len(names)), float, numbers)
