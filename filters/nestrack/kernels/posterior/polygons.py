"""The probability that a Gaussian in the plane lies in a polygon.

In coordinates that make the Gaussian standard, it is the polygon's winding number at the mean, less
the mass that lies beyond each edge as seen from the mean: a difference of two values of Owen's T
function (Owen, 1956). Only edges within `REACH` sds hide any mass.

The edges are the leaves of a binary tree, stored in preorder. Each node has the bounding box of a
run of consecutive edges, and the chord that joins the run's ends. The chord stands in for a run
that is out of reach, or whose bends are too small for the Gaussian to notice. So a narrow belief
costs about the logarithm of the number of vertices.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, REAL, kernel, piece, routine

REACH = 5.0
# A node: its box, its chord, how far its edges stray from that, and the size of its subtree.
WEST, EAST, SOUTH, NORTH, X1, Y1, X2, Y2, STRAY, SIZE, NODE_SIZE = range(11)
_UNNOTICED = 0.003  # In sds. Moving a border so far changes a chance by at most 0.0012.
_ABSCISSAE = (-0.7745966692414834, 0.0, 0.7745966692414834)  # Gauss-Legendre.
_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)


@kernel(MATRIX, INTS, MATRIX)
def build_tree(edges: Reals, rings: Ints, tree: Reals) -> None:
    """Fill `tree`, (2 * edges - 1, NODE_SIZE), from `edges`, (edges, 4), and the ring of each."""
    spans = np.empty((len(tree), 2), np.int64)
    spans[0, 0], spans[0, 1] = 0, len(edges)
    for node in range(len(tree)):
        first, end = spans[node, 0], spans[node, 1]
        x1, y1, x2, y2 = edges[first, 0], edges[first, 1], edges[end - 1, 2], edges[end - 1, 3]
        middle = half = (first + end) // 2
        stray = 0.0
        if rings[first] != rings[end - 1]:  # Whole rings, which have no chord: part them.
            x2, y2, stray, middle = x1, y1, math.inf, first
            for at in range(first + 1, end):
                if rings[at] != rings[at - 1] and abs(at - half) <= abs(middle - half):
                    middle = at
        west, east, south, north = x1, x1, y1, y1
        dx, dy = x2 - x1, y2 - y1
        for at in range(first, end):
            x, y = edges[at, 2], edges[at, 3]
            west, east, south, north = min(west, x), max(east, x), min(south, y), max(north, y)
            along = ((x - x1) * dx + (y - y1) * dy) / (dx * dx + dy * dy + 1e-300)
            along = min(max(along, 0.0), 1.0)
            stray = max(stray, math.hypot(x - x1 - along * dx, y - y1 - along * dy))
        for place, value in enumerate((west, east, south, north, x1, y1, x2, y2, stray)):
            tree[node, place] = value
        tree[node, SIZE] = 2 * (end - first) - 1
        if end - first > 1:
            right = node + 2 * (middle - first)
            spans[node + 1, 0], spans[node + 1, 1] = first, middle
            spans[right, 0], spans[right, 1] = middle, end


@piece
def _mass_beyond(distance: float, start: float, end: float) -> float:
    """Return the standard normal mass behind a stretch of a line at this distance from 0."""
    limit = math.sqrt(REACH * REACH - distance * distance)
    start, end = max(start, -limit), min(end, limit)
    if start >= end:
        return 0.0
    pieces = int((end - start) / 1.5) + 1
    width, before = (end - start) / pieces, 0.0
    for number in range(pieces):
        for at in range(3):
            along = start + width * (number + 0.5 + 0.5 * _ABSCISSAE[at])
            square = distance * distance + along * along + 1e-300
            before -= _WEIGHTS[at] * math.expm1(-0.5 * square) / square
    angle = math.atan2(distance * (end - start), distance * distance + start * end)
    return (angle - distance * width * before) / math.tau


@routine(MATRIX, INT, REAL, REAL, REAL, REAL, REAL, returns=REAL)
def chance_inside(
    tree: Reals, root: int, x: float, y: float, sd_x: float, sd_y: float, covariance: float
) -> float:
    """Outer rings must run counterclockwise, and holes clockwise."""
    sd_x = max(sd_x, 1e-12 * (tree[root, EAST] - tree[root, WEST]))
    sd_y = max(sd_y, 1e-12 * (tree[root, NORTH] - tree[root, SOUTH]))
    shear = min(max(covariance / sd_x, -sd_y), sd_y)
    rest = math.sqrt(max(sd_y * sd_y - shear * shear, 1e-12 * sd_y * sd_y))
    reach_x, reach_y = REACH * sd_x, REACH * sd_y
    unnoticed = _UNNOTICED * sd_x * rest / math.sqrt(sd_x * sd_x + sd_y * sd_y)
    nudge_x, nudge_y = 1e-7 * sd_x, 1.618e-7 * sd_y  # The mean must not be a vertex.
    node, end, chance = root, root + int(tree[root, SIZE]), 0.0
    while node < end:
        at, size = node, int(tree[node, SIZE])
        node += size
        if tree[at, EAST] < x - reach_x:
            continue
        if tree[at, SOUTH] > y + reach_y or tree[at, NORTH] < y - reach_y:
            continue
        is_near = tree[at, WEST] <= x + reach_x
        if is_near and size > 1 and tree[at, STRAY] > unnoticed:
            node = at + 1
            continue
        x1, y1 = tree[at, X1] - x - nudge_x, tree[at, Y1] - y - nudge_y
        x2, y2 = tree[at, X2] - x - nudge_x, tree[at, Y2] - y - nudge_y
        area = x1 * y2 - x2 * y1
        # A mean that is on the line counts as just right of it, or else just above.
        side = 1.0 if (area if area else y1 - y2 if y1 != y2 else x2 - x1) > 0 else -1.0
        if (y1 > 0) != (y2 > 0) and (y2 > 0) == (side > 0):
            chance += side
        if is_near:
            u1, u2 = x1 / sd_x, x2 / sd_x
            v1, v2 = (y1 - shear * u1) / rest, (y2 - shear * u2) / rest
            du, dv = u2 - u1, v2 - v1
            length = math.sqrt(du * du + dv * dv)
            distance = abs(area) / (sd_x * rest * length)
            if distance < REACH:
                start, stop = (u1 * du + v1 * dv) / length, (u2 * du + v2 * dv) / length
                chance -= side * _mass_beyond(distance, start, stop)
    return chance


@piece
def chance_in_region(
    tree: Reals, root: int, period: float, x: float, y: float, sd_x: float, sd_y: float,
    covariance: float,
) -> float:  # fmt: skip
    """The same where x, like a longitude, may have a `period`, which is otherwise 0."""
    if not abs(x) + abs(y) + sd_x + sd_y < math.inf:
        return math.nan
    if y + REACH * sd_y < tree[root, SOUTH] or y - REACH * sd_y > tree[root, NORTH]:
        return 0.0
    west, east, chance = tree[root, WEST] - REACH * sd_x, tree[root, EAST] + REACH * sd_x, 0.0
    if period:
        x -= period * np.rint((x - 0.5 * (west + east)) / period)
    for turn in range(-1 if period else 0, 2 if period else 1):
        if west <= x + turn * period <= east:
            chance += chance_inside(tree, root, x + turn * period, y, sd_x, sd_y, covariance)
    return min(max(chance, 0.0), 1.0)
