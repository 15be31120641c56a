"""Functions given by their values on a grid. A lookup is a few graph nodes that read arrays."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestrack.errors import ModelError
from nestrack.model.language.arrays import SharedArray, shared
from nestrack.model.language.functions import clip
from nestrack.model.language.graph import Node, call
from nestrack.model.language.spec import ModelLimits, TableSpec

Array = NDArray[np.float64]
# A table with more values than this is kept and stored only as arrays, never as lists.
LARGE = 1000


class Table:
    """One checked table. `values` has a dimension for each of the `axes`."""

    def __init__(self, axes: Sequence[Array], values: Array, method: str = "linear") -> None:
        self._axes = [_Axis(axis) for axis in axes]
        self._values = self._grid = shared(values)
        self.method = method
        self.axes = [axis.points.values for axis in self._axes]
        self.values = self._values.values
        if method == "cubic":
            for dimension, axis in enumerate(self._axes):
                values = axis.fit_spline(values, dimension)
            self._grid = shared(values)
        self.digest = ascii([method, self._values, *(axis.points for axis in self._axes)])
        self.bytes = self.values.nbytes * (2 if method == "cubic" else 1)

    def __call__(self, *place: Node) -> Node:
        """Return the value at a place, which has a coordinate for each axis."""
        graph = place[0].graph
        grid, pairs = graph.array(self._grid), list(zip(self._axes, place, strict=True))
        if self.method == "linear":
            return self._linear(grid, [axis.fraction(x) for axis, x in pairs])
        if self.method == "cubic":
            firsts, weights = zip(*(axis.spline_weights(x) for axis, x in pairs), strict=True)
            corner, terms = self._flat(firsts), []
            for steps in itertools.product(*(range(len(each)) for each in weights)):
                term = call("fetch", grid, corner + self._flat([graph.const(n) for n in steps]))
                for each, step in zip(weights, steps, strict=True):
                    term = term * each[step]
                terms.append(term)
            return graph.total(terms)
        cells = [axis.nearest(x) if self.method == "nearest" else axis.cell(x) for axis, x in pairs]
        return call("fetch", grid, self._flat(cells))

    def _flat(self, indices: Sequence[Node]) -> Node:
        flat = indices[0]
        for index, size in zip(indices[1:], self.values.shape[1:], strict=True):
            flat = flat * size + index
        return flat

    def _linear(self, grid: Node, indices: Sequence[Node]) -> Node:
        if len(indices) < 3:
            return call("linear" if len(indices) == 1 else "bilinear", grid, *indices)
        # The grid's rows are its layers, one after another.
        layers, rows, _ = self.values.shape
        depth, row = clip(indices[0], 0, layers - 1), clip(indices[1], 0, rows - 1)
        layer = call("min", call("floor", depth), layers - 2)
        near, far = (call("bilinear", grid, (layer + n) * rows + row, indices[2]) for n in (0, 1))
        return near + (depth - layer) * (far - near)


class _Axis:
    def __init__(self, points: Array) -> None:
        self.points = shared(points)
        self._first, self._last, self._size = float(points[0]), float(points[-1]), len(points)
        self._step = (self._last - self._first) / (self._size - 1)
        rounding = 4 * np.spacing(np.abs(points).max())
        even = np.linspace(self._first, self._last, self._size)
        self._even = np.abs(points - even).max() <= min(rounding, 1e-6 * self._step)
        self._degree = min(3, self._size - 1)
        self._knots: SharedArray | None = None

    def cell(self, x: Node) -> Node:
        """Return the index of the last point that is not above x, or else 0."""
        return call("cell", x.graph.array(self.points), x)

    def nearest(self, x: Node) -> Node:
        """Return the index of the nearest point; the lower one, halfway between two."""
        return clip(-call("floor", 0.5 - self.fraction(x)), 0, self._size - 1)

    def fraction(self, x: Node) -> Node:
        """Return x as a fractional index, which goes on past the ends."""
        if self._even:
            return (x - self._first) * (1 / self._step)
        points, cell = x.graph.array(self.points), call("min", self.cell(x), self._size - 2)
        low, high = call("fetch", points, cell), call("fetch", points, cell + 1)
        return cell + (x - low) / (high - low)

    def fit_spline(self, values: Array, dimension: int) -> Array:
        """Return the B-spline coefficients, along this axis, of the not-a-knot spline."""
        from scipy.interpolate import make_interp_spline  # Slow to import, and seldom needed.

        spline = make_interp_spline(self.points.values, values, self._degree, axis=dimension)
        self._knots = shared(spline.t)
        return np.asarray(np.moveaxis(spline.c, 0, dimension))

    def spline_weights(self, x: Node) -> tuple[Node, list[Node]]:
        """Return the first coefficient that counts at x, and the weights from it on (de Boor)."""
        assert self._knots is not None
        graph, degree, x = x.graph, self._degree, clip(x, self._first, self._last)
        cell = call("floor", self.fraction(x)) if self._even else self.cell(x)
        first = clip(cell - 1, 0, self._size - degree - 1)
        knots = [
            call("fetch", graph.array(self._knots), first + n) for n in range(1, 2 * degree + 1)
        ]
        weights = [graph.const(1)]
        for order in range(1, degree + 1):
            raised = [graph.const(0)]
            for at, weight in enumerate(weights):
                low, high = knots[degree - order + at], knots[degree + at]
                share = weight / (high - low)
                raised[-1] += share * (high - x)
                raised.append(share * (x - low))
            weights = raised
        return first, weights


def read_tables(specs: Mapping[str, TableSpec], limits: ModelLimits) -> dict[str, Table]:
    """Check the tables, their size first, and return them."""
    tables, total = {}, 0
    for name, spec in specs.items():
        place = f"tables.{name}"
        if spec.file is not None:
            problem = "only the command line and the client read a file; give `axes` and `values`"
            raise _error(f"{place}.file", problem)
        flat = len(_outline(spec.axes)) == 1  # A single axis needs no list around it.
        written = [spec.axes] if flat else spec.axes
        if not (_is_list(written) and 1 <= len(written) <= 3):
            raise _error(f"{place}.axes", "must be one to three lists of numbers")
        shape = tuple(len(axis) if _is_list(axis) else 0 for axis in written)
        total += math.prod(shape)
        limits.require("table_values", total, "values, with the tables before it", place)
        axes = [_axis(f"{place}.axes.{n}", axis, shape[n]) for n, axis in enumerate(written)]
        tables[name] = Table(axes, _numbers(f"{place}.values", spec.values, shape), spec.method)
    return tables


def with_tables(model: Any, tables: Mapping[str, Any]) -> Any:
    """Return a model object with something else in place of some tables; or a name as it is."""
    if isinstance(model, str) or not tables:
        return model
    return {**model, "tables": {**model["tables"], **tables}}


def _axis(place: str, written: Any, size: int) -> Array:
    if size < 2:
        raise _error(place, "must be a list of two or more numbers")
    points = _numbers(place, written, (size,))
    if not (rises := points[1:] > points[:-1]).all():
        at = int(rises.argmin())
        raise _error(place, f"must rise, but {points[at + 1]:g} follows {points[at]:g}")
    if max(-points[0], points[-1]) > 1e150 or np.diff(points).min() < 1e-150:
        raise _error(place, "is too wide or too fine to compute with; change its unit")
    return points


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _outline(nested: Any) -> tuple[int, ...]:
    """Return the shape of nested lists, as their first entries have it."""
    shape: list[int] = []
    while _is_list(nested) and len(shape) < 5:
        shape.append(len(nested))
        nested = next(iter(nested), None)
    return tuple(shape)


def _numbers(place: str, nested: Any, shape: tuple[int, ...]) -> Array:
    wanted = " by ".join(map(str, shape))
    if (found := _outline(nested)) != shape:
        given = " by ".join(map(str, found)) or "none"
        raise _error(place, f"needs {wanted} numbers, to match the axes, but has {given}")
    try:
        array = np.asarray(nested)
    except ValueError:
        raise _error(place, f"needs {wanted} numbers, but its lists differ in length") from None
    if array.dtype.kind not in "biuf":
        raise _error(place, "must hold only numbers")
    array = array.astype(np.float64, copy=False)
    if not (finite := np.isfinite(array)).all():
        at = ",".join(map(str, np.unravel_index(finite.argmin(), shape)))
        raise _error(place, f"entry [{at}] is not a finite number; fill the gaps")
    return array


def _error(place: str, problem: str) -> ModelError:
    return ModelError(f"{place}: {problem}", equation=place)
