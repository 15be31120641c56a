"""Sort a row's detections into scans, and those into arrays."""

import functools
import hashlib
from array import array
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from nestrack.errors import RowError
from nestrack.kernels.core.arrays import NO_VECTOR, Ints, Reals
from nestrack.model import Model
from nestrack.model.language.components import components
from nestrack.model.language.names import suggestion
from nestrack.rows import DetectionTable

Detection = Mapping[str, float | str]
MOST_KINDS = 64
CLASS = "class"


class Group(NamedTuple):
    """Detections that have the same observations."""

    names: tuple[str, ...]
    readings: Reals
    """(detections, names)"""
    positions: Ints
    """Their places in the row."""
    attributes: Reals
    """(detections, the model's attributes)"""
    codes: Reals
    """That of each one's class, or 0; empty if none has a class."""


Scan = list[Group]
"""What one sensor saw, in which each target is at most once."""


class Sorted(NamedTuple):
    scans: list[Scan]
    observed: int
    """Bit i is set if some detection has observation i."""
    ignored: frozenset[str]
    classes: dict[float, str | int]
    """Those that the detections have, by their codes."""


class _Kind(NamedTuple):
    names: tuple[str, ...]
    observed: int
    ignored: frozenset[str]
    columns: Ints
    """Where its names are among those given."""
    attribute_columns: Ints
    """The same of the model's attributes; 0 for one that is not given."""


@functools.lru_cache(1024)
def class_code(label: str | int) -> float:
    """Return the number above 0 that stands for a class in a track's table."""
    digest = hashlib.blake2b(ascii(label).encode(), digest_size=6).digest()
    return 1.0 + int.from_bytes(digest)


class ScanReader:
    def __init__(self, model: Model) -> None:
        self._model = model
        # The spatial index takes the first two, for which a class or a count would be no use.
        self._names = sorted(model.observations, key=lambda name: model.marginals[name].discrete)
        self._bits = {name: 1 << bit for bit, name in enumerate(model.observations)}
        self._kinds: dict[tuple[str, ...], _Kind] = {}
        own = {*model.observations, *model.inputs, *model.increments, *model.attributes}
        self._has_classes = CLASS not in own

    def sort(self, detections: Sequence[Detection]) -> Sorted:
        """Detections with no observation in common are of different sensors. Raises RowError."""
        if not detections:
            return Sorted([[]], 0, frozenset(), {})
        classes: dict[float, str | int] = {}
        if isinstance(detections, DetectionTable):
            kind = self._kind(detections.names, 0)
            group = self._group_of_table(detections, kind, classes)
            return _sorted([[group]], kind.observed, kind.ignored, classes)
        first = detections[0]
        kind = self._kind(tuple(first), 0)
        if sum(map(len, detections)) == len(first) * len(detections):
            with suppress(KeyError, TypeError):  # As a rule they are all alike, and all numbers.
                if len(first) > len(kind.names):  # So that none has another key in its place.
                    list(map(itemgetter(*first.keys() - kind.names), detections))
                positions, has_class = np.arange(len(detections)), CLASS in first
                group = self._group(detections, kind.names, positions, classes, has_class)
                return _sorted([[group]], kind.observed, kind.ignored, classes)

        places: dict[tuple[str, ...], list[int]] = {}
        observed, ignored = 0, set[str]()
        for position, detection in enumerate(detections):
            kind = self._kind(tuple(detection), position)
            for name in (*kind.names, *self._model.attributes):
                if isinstance(value := detection.get(name), str):
                    problem = f"{ascii(value)[:40]} is not a finite number"
                    raise RowError(f"detections.{position}.{name}: {problem}")
            places.setdefault(kind.names, []).append(position)
            observed |= kind.observed
            ignored |= kind.ignored
        if len(places) > MOST_KINDS:
            problem = f"{len(places)} different sets of observations in one row"
            raise RowError(f"detections: {problem}; the limit is {MOST_KINDS}", "limit")
        groups = [
            self._group([detections[at] for at in own], names, np.array(own), classes, True)
            for names, own in places.items()
        ]
        owners: dict[str, int] = {}
        links = [(owners.setdefault(x, k), k) for k, names in enumerate(places) for x in names]
        scans = [[groups[k] for k in part] for part in components(len(groups), links)]
        return _sorted(scans, observed, frozenset(ignored), classes)

    def _group_of_table(
        self, detections: DetectionTable, kind: _Kind, classes: dict[float, str | int]
    ) -> Group:
        lines, given = detections.table.T, detections.names
        attributes = lines.take(kind.attribute_columns, axis=1)
        for number, (name, usual) in enumerate(self._model.attributes.items()):
            if name not in given:
                attributes[:, number] = usual
        codes = NO_VECTOR
        if self._has_classes and CLASS in given:
            codes = _codes(lines[:, given.index(CLASS)].tolist(), classes)
        readings = lines.take(kind.columns, axis=1)
        return Group(kind.names, readings, np.arange(len(lines)), attributes, codes)

    def _group(
        self,
        detections: Sequence[Detection],
        names: tuple[str, ...],
        positions: Ints,
        classes: dict[float, str | int],
        has_class: bool,
    ) -> Group:
        """Add the detections' classes to `classes`."""
        attributes = np.empty((len(detections), len(self._model.attributes)))
        for number, (name, usual) in enumerate(self._model.attributes.items()):
            given: list[Any] = [x.get(name, usual) for x in detections]
            attributes[:, number] = array("d", given)
        codes = NO_VECTOR
        if has_class and self._has_classes:
            codes = _codes([x.get(CLASS) for x in detections], classes)
        cells: Iterable[Any] = map(itemgetter(*names), detections)
        cells = list(chain.from_iterable(cells) if len(names) > 1 else cells)
        return Group(
            names, _matrix(cells, len(detections), len(names)), positions, attributes, codes
        )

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
        ignored = unknown.difference(model.attributes, [CLASS])
        columns = (
            np.array([given.index(x) if x in given else 0 for x in part], np.int64)
            for part in (names, model.attributes)
        )
        kind = _Kind(names, sum(map(self._bits.__getitem__, names)), ignored, *columns)
        if len(self._kinds) < MOST_KINDS and len(unknown) < 32:
            self._kinds[given] = kind
        return kind


def _codes(given: list[Any], classes: dict[float, str | int]) -> Reals:
    """Return the code of each class, or 0 for None, and add the classes to `classes`."""
    known: dict[float | str | None, float] = {None: 0.0}
    for value in dict.fromkeys(given):
        if value is not None:
            label = value if isinstance(value, str) else int(value)
            known[value] = class_code(label) if label == value else 0.0
            classes[known[value]] = label
    return np.array([known[value] for value in given])


def _sorted(
    scans: list[Scan], observed: int, ignored: frozenset[str], classes: dict[float, str | int]
) -> Sorted:
    """A number that isn't whole has the code 0. It is no class, and is named as ignored."""
    unused = classes.pop(0.0, None) is not None
    return Sorted(scans, observed, ignored | {CLASS} if unused else ignored, classes)


def _matrix(numbers: Iterable[Any], rows: int, columns: int) -> Reals:
    """Raises TypeError for text, which NumPy would parse."""
    return np.ndarray((rows, columns), float, array("d", numbers))
