"""Find how far each state is from each sensor, from the equations alone.

Two columns are one step apart if the equation of one reads the other, or if they share a noise or
a sensor. A *hub* is a column or a subexpression that very many equations read, such as a forcing
or a mean field, or a column that reads very many others. No path leads through a hub, or it would
make everything near.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.model import Model
from nestrack.model.analysis.memo import once_per_model
from nestrack.model.analysis.structure import DRAWS
from nestrack.model.language.graph import Node, walk

if TYPE_CHECKING:
    Sparse = Any

# A hub has more neighbours than this, and so many times what is usual in its model.
_FEWEST_FOR_A_HUB, _TIMES_USUAL = 16, 4
# The default radius gives a typical state one effective sensor for so many members.
_MEMBERS_PER_SENSOR = 4.0
_LONGEST_RADIUS = 64
_HUB = 0.3


class Reach(NamedTuple):
    """Weighted pairs, in compressed sparse rows."""

    starts: Ints
    targets: Ints
    distances: Ints
    strengths: Reals
    """Factors on the taper of that distance."""


def taper(share: Reals) -> Reals:
    """Return the function of Gaspari and Cohn (1999), which falls from 1 at 0 to 0 at 1."""
    r = np.clip(2 * share, 1e-9, 2)
    near = 1 - r**2 * (5 / 3 - r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = 4 - 5 * r + r**2 * (5 / 3 + r * (5 / 8 - r * (1 / 2 - r / 12))) - 2 / (3 * r)
    return np.where(r <= 1, near, np.where(r < 2, far, 0.0))


class Locality:
    """A model's dependency graph. Its matrices are SciPy's sparse arrays."""

    def __init__(self, model: Model) -> None:
        self._size = size = len(model.columns)
        self._numbers = {model.graph.state(name): at for at, name in enumerate(model.columns)}
        rates = model.rates
        moves = [
            [rates.derivatives[name], *([rates.levels[name]] if name in rates.levels else [])]
            if rates and name in rates.derivatives
            else [model.transition[name]]
            for name in model.columns
        ]
        moves = [[*move, model.initial[x]] for move, x in zip(moves, model.columns, strict=True)]
        sensors = [law.parameters() for law in model.observe.values()]
        self._sensed = self._reads(sensors, len(sensors))[:, :size]
        """(sensors, columns)"""

        every = self._reads(moves, size)[:, :size]
        usual = min(np.median(every.sum(axis=0)), np.median(every.sum(axis=1)))
        most = int(max(_FEWEST_FOR_A_HUB, min(_TIMES_USUAL * usual, size / 4)))
        reads = self._reads(moves, most)
        most_sensors = most * max(1, len(sensors) / size)
        self.hubs = (reads[:, :size].sum(axis=0) > most) | (reads[:, :size].sum(axis=1) > most)
        self.hubs |= self._sensed.sum(axis=0) > most_sensors
        self._local = _diagonal(~self.hubs)
        noises = reads[:, size:] @ _diagonal(reads[:, size:].sum(axis=0) <= most)
        narrow = _diagonal(self._sensed.sum(axis=1) <= most) @ self._sensed
        links = reads[:, :size] + noises @ noises.T + narrow.T @ narrow
        self._links = _pattern(links + links.T)

    def _reads(self, equations: Sequence[Sequence[Node]], most: int) -> "Sparse":
        """Return which columns, and then draws, each equation reads.

        What a node with over `most` readers reads is not passed on to them.
        """
        readers: dict[Node, int] = {}
        for number, roots in enumerate(equations):
            for root in roots:
                readers[root] = readers.get(root, 0) | 1 << number
        rows: list[int] = []
        columns: list[int] = []
        width = self._size
        for node in reversed(walk(readers)):
            if not node.varying or not (mask := readers.pop(node, 0)):
                continue
            if mask.bit_count() <= most or len(node.args) == 1 or self._has_one_source(node):
                for arg in node.args:
                    if arg.varying:
                        readers[arg] = readers.get(arg, 0) | mask
            if node.op == "state" or node.op in DRAWS:
                column = self._numbers.get(node, width)
                width += column == width
                while mask:
                    rows.append(mask.bit_length() - 1)
                    columns.append(column)
                    mask ^= 1 << rows[-1]
        return _sparse(np.ones(len(rows)), rows, columns, (len(equations), width))

    @staticmethod
    def _has_one_source(node: Node) -> bool:
        return sum(arg.varying for arg in node.args) == 1

    @cached_property
    def largest_group(self) -> int:
        """The most columns that paths join to each other."""
        from scipy.sparse.csgraph import connected_components

        labels = connected_components(self._local @ self._links @ self._local)[1]
        return int(np.bincount(labels).max())

    @cached_property
    def _anchors(self) -> "Sparse":
        """Where each sensor is: at the columns that it reads, hubs aside unless they are all."""
        local = self._sensed @ self._local
        return _pattern(local + _diagonal(local.sum(axis=1) == 0) @ self._sensed)

    def _rings(self) -> "Any":
        """Yield the (sensors, columns) pairs that are 0, 1, 2 and more steps apart."""
        ring = self._anchors
        recent, links = ring, self._links @ self._local
        while ring.nnz:
            yield ring
            ahead = _pattern(ring @ links)
            # A step from a ring leads no further back than to the ring before it.
            ring, last = _pattern(ahead - ahead.multiply(recent)), ring
            recent = ring + last

    def default_radius(self, members: int) -> float:
        """Return the widest radius that leaves a typical state few enough sensors.

        Each sensor in reach adds sampling error in proportion to the square of its taper.
        """
        counts: list[Reals] = []
        for ring in self._rings():
            counts.append(ring.sum(axis=0))
            radius = len(counts)
            effective = taper(np.arange(radius) / radius) ** 2 @ np.array(counts)
            if np.median(effective) > members / _MEMBERS_PER_SENSOR or radius == _LONGEST_RADIUS:
                return float(max(radius, 2))
        # Every sensor already reaches all that it can.
        radii = np.arange(max(len(counts), 2), _LONGEST_RADIUS + 1)
        squares = taper(np.arange(len(counts)) / radii[:, None]) ** 2
        typical = np.median(squares @ np.reshape(counts, (-1, self._size)), axis=1)
        return float(radii[max((typical <= members / _MEMBERS_PER_SENSOR).sum() - 1, 0)])

    def reach(self, radius: float, members: int) -> tuple[Ints, Reach, Reach]:
        """Return the order in which to take the sensors, and two tables in terms of that order.

        The first gives each sensor the later ones that it updates, and the second each column the
        sensors that update it.
        """
        from scipy.sparse import triu

        # Each pair is a complex number: its strength, and that times its distance.
        pairs = 0j * self._anchors
        for distance, ring in enumerate(islice(self._rings(), math.ceil(radius))):
            pairs += ring * complex(1, distance)
        pairs += self._hub_strengths(pairs.real, members)
        # A reading of many states comes first, since nearby ones couldn't update it as a whole.
        widths = self._anchors.sum(axis=1)
        order = np.argsort(-widths, kind="stable")
        places = _diagonal(1 / np.maximum(widths, 1)) @ self._anchors
        between = triu(pairs[order] @ places[order].T, 1)
        return order, _compressed(between), _compressed(pairs[order].T)

    def _hub_strengths(self, near: "Sparse", members: int) -> "Sparse":
        """A hub hears every sensor that is near one of its neighbours, but each of many faintly."""
        hubs = _diagonal(self.hubs)
        heard = _pattern(self._sensed @ hubs + near @ self._local @ self._links @ hubs)
        heard = _pattern(heard - heard.multiply(self._anchors))
        return heard @ _diagonal(np.minimum(_HUB * members / np.maximum(heard.sum(axis=0), 1), 1))


def _sparse(values: Reals, rows: Any, columns: Any, shape: tuple[int, int]) -> "Sparse":
    from scipy.sparse import csr_array  # SciPy is slow to import, and seldom needed.

    return csr_array((values, (rows, columns)), shape)


def _diagonal(values: Any) -> "Sparse":
    at = np.flatnonzero(values)
    return _sparse(np.asarray(values, float)[at], at, at, (len(values), len(values)))


def _pattern(matrix: "Sparse") -> "Sparse":
    return (matrix > 0).astype(float).tocsr()


def _compressed(matrix: "Sparse") -> Reach:
    rows = matrix.tocsr()
    rows.eliminate_zeros()
    rows.sort_indices()
    distances = np.rint(rows.data.imag / rows.data.real)
    starts, targets, distances = (
        x.astype(np.int64) for x in (rows.indptr, rows.indices, distances)
    )
    return Reach(starts, targets, distances, rows.data.real.copy())


@once_per_model
def locality_of(model: Model) -> Locality:
    return Locality(model)
