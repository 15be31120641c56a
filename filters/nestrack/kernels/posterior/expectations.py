"""Functions of the state, under each Gaussian of many beliefs.

Belief i is the parts from `starts[i]` up to `starts[i + 1]`. `means` is (parts, columns), and
`covariances` is (parts, columns, columns). Each part is computed by itself, so its result doesn't
depend on the others in the call.
"""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.instructions import OUTPUTS
from nestrack.kernels.core.jit import INT, INTS, MATRIX, STACK, VECTOR, kernel, piece
from nestrack.kernels.posterior.polygons import chance_in_region
from nestrack.kernels.tape.runner import linked_evaluate

# A test is a row of a matrix: its kind, the affine forms that it reads, and for a region the root
# of its tree and the period of its first coordinate.
KIND, FIRST, SECOND, ROOT, PERIOD, TEST_SIZE = range(6)
BELOW, AT_MOST, INSIDE = range(3)
_LARGEST = 1e150


@piece
def _covariance(
    a: int, b: int, bounds: Ints, columns: Ints, terms: Reals, row: int, matrices: Reals, part: int
) -> float:
    total = 0.0
    for i in range(bounds[a] + 1, bounds[a + 1]):
        for j in range(bounds[b] + 1, bounds[b + 1]):
            total += terms[i, row] * terms[j, row] * matrices[part, columns[i], columns[j]]
    return total


@kernel(INTS, MATRIX, STACK, INTS, INTS, MATRIX, MATRIX, MATRIX, MATRIX, brief=True)
def project(
    starts: Ints, means: Reals, covariances: Reals, bounds: Ints, columns: Ints, terms: Reals,
    tests: Reals, tree: Reals, out: Reals,
) -> None:  # fmt: skip
    """Write the means of affine forms, then their sds, then the chances of tests, to `out`'s rows.

    Form f has the `terms` from `bounds[f]`: its offset, then a slope for each of its `columns`.
    `terms` has a column for each belief, or one for all.
    """
    forms = len(bounds) - 1
    for belief in range(len(starts) - 1):
        row = min(belief, terms.shape[1] - 1)
        for part in range(starts[belief], starts[belief + 1]):
            for form in range(forms):
                centre = terms[bounds[form], row]
                for at in range(bounds[form] + 1, bounds[form + 1]):
                    centre += terms[at, row] * means[part, columns[at]]
                variance = _covariance(form, form, bounds, columns, terms, row, covariances, part)
                out[form, part] = centre
                out[forms + form, part] = 0.0 if variance < 0 else math.sqrt(variance)
            known_a, known_b, both = -1, -1, 0.0
            for test in range(len(tests)):
                a, b = int(tests[test, FIRST]), int(tests[test, SECOND])
                centre, sd = out[a, part], out[forms + a, part]
                if tests[test, KIND] == INSIDE:
                    if a != known_a or b != known_b:
                        known_a, known_b = a, b
                        both = _covariance(a, b, bounds, columns, terms, row, covariances, part)
                    chance = chance_in_region(
                        tree, int(tests[test, ROOT]), tests[test, PERIOD], centre, out[b, part],
                        sd, out[forms + b, part], both,
                    )  # fmt: skip
                elif sd == 0 and centre == 0:
                    chance = 1.0 if tests[test, KIND] == AT_MOST else 0.0
                else:
                    chance = 0.5 * math.erfc(centre / (sd * math.sqrt(2.0)))
                out[2 * forms + test, part] = chance


@kernel(MATRIX, MATRIX, MATRIX, MATRIX, brief=True)
def locate(places: Reals, tests: Reals, tree: Reals, out: Reals) -> None:
    """Write whether each point is in each region. Rows 2i and 2i + 1 of `places` are test i's."""
    for test in range(len(tests)):
        for point in range(places.shape[1]):
            out[test, point] = _contains(places, tests, tree, test, point)


@piece
def _contains(places: Reals, tests: Reals, tree: Reals, test: int, point: int) -> float:
    x, y = places[2 * test, point], places[2 * test + 1, point]
    root, period = int(tests[test, ROOT]), tests[test, PERIOD]
    return float(np.rint(chance_in_region(tree, root, period, x, y, 0.0, 0.0, 0.0)))


@piece
def _factor(covariances: Reals, part: int, columns: Ints, root: Reals) -> None:
    """Write the lower Cholesky factor of some columns. A singular direction gets zeros."""
    for j in range(len(columns)):
        for i in range(j, len(columns)):
            rest = whole = covariances[part, columns[i], columns[j]]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i == j:
                root[j, j] = math.sqrt(rest) if rest > 1e-14 * abs(whole) else 0.0
            else:
                root[i, j] = rest / root[j, j] if root[j, j] else 0.0


@piece
def _add_multiple(out: Reals, values: Reals, factor: float) -> None:
    for at in range(len(out)):
        out[at] += factor * values[at]


@piece
def _moments(values: Reals) -> tuple[float, float, float]:
    """Return the mean and sd of the finite ones among 4n values, and their share."""
    origin, count = values[0], len(values)
    a = b = c = d = aa = bb = cc = dd = 0.0  # Four sums at a time take no longer than one.
    for quarter in range(count // 4):
        at = np.uint64(4 * quarter)
        p, q = values[at] - origin, values[at + np.uint64(1)] - origin
        r, s = values[at + np.uint64(2)] - origin, values[at + np.uint64(3)] - origin
        a, b, c, d = a + p, b + q, c + r, d + s
        aa, bb, cc, dd = aa + p * p, bb + q * q, cc + r * r, dd + s * s
    total, squares = (a + b) + (c + d), (aa + bb) + (cc + dd)
    if not squares < _LARGEST:
        total, squares, count = 0.0, 0.0, 0
        for value in values:
            if abs(value) < _LARGEST:
                origin = value if count == 0 else origin
                total, count = total + (value - origin), count + 1
                squares += (value - origin) * (value - origin)
    shift = total / count
    return origin + shift, math.sqrt(abs(squares / count - shift * shift)), count / len(values)


@kernel(
    INTS, VECTOR, MATRIX, STACK, MATRIX, INTS, MATRIX, INTS, INTS, MATRIX, MATRIX, MATRIX, INT,
    STACK,
)  # fmt: skip
def integrate(
    starts: Ints, weights: Reals, means: Reals, covariances: Reals, scalars: Reals, columns: Ints,
    normals: Reals, tape: Ints, places_tape: Ints, tests: Reals, tree: Reals, chances: Reals,
    first: int, out: Reals,
) -> None:  # fmt: skip
    """Fill the gaps in `out`, (3, quantities, parts), by averaging a tape over points.

    It holds means, sds and the shares of finite values; a gap is a mean that is NaN. The tape gives
    the quantities from `first` on. Its scalars are the belief's and then the means of `columns`.
    Its rows are the deviations from those, and then whether the point is in each region of `tests`,
    at the coordinates that `places_tape` gives. Here a test's FIRST is its row in `chances`, or -1.
    """
    size, most, width = len(columns), normals.shape[1], scalars.shape[1]
    count = len(tape) - tape[OUTPUTS]
    own, values = np.empty((size + len(tests), most)), np.empty((count, most))
    places, root = np.empty((2 * len(tests), most)), np.empty((size, size))
    given, unused, none = np.empty(width + size), np.empty((0, 0)), np.empty(0, np.uint32)
    for belief in range(len(starts) - 1):
        offset = 0
        for part in range(starts[belief], starts[belief + 1]):
            is_wanted = False
            for number in range(first, first + count):
                is_wanted |= math.isnan(out[0, number, part])
            if not is_wanted:
                continue
            points = min(4 * int(weights[part] * most / 4 + 1), most)
            offset = offset if offset + points <= most else 0
            for at in range(width):
                given[at] = scalars[belief, at]
            _factor(covariances, part, columns, root)
            for i in range(size):
                given[width + i] = means[part, columns[i]]
                own[i, :points] = 0.0
                for j in range(i + 1):
                    if root[i, j]:
                        _add_multiple(own[i, :points], normals[j, offset:], root[i, j])
            offset += points
            has_places = False
            for test in range(len(tests)):
                known = chances[int(tests[test, FIRST]), part] if tests[test, FIRST] >= 0 else 0.5
                if not 0.5 / most < known < 1 - 0.5 / most:  # No point would be on the other side.
                    own[size + test, :points] = np.rint(known)
                    continue
                if not has_places:
                    linked_evaluate(places_tape, given, 0, own, none, unused, 1, places, 0, points)
                    has_places = True
                for point in range(points):
                    own[size + test, point] = _contains(places, tests, tree, test, point)
            linked_evaluate(tape, given, 0, own, none, unused, 1, values, 0, points)
            for number in range(first, first + count):
                if math.isnan(out[0, number, part]):
                    mean, sd, share = _moments(values[number - first, :points])
                    out[0, number, part], out[1, number, part] = mean, sd
                    out[2, number, part] = share
