"""The sparse Jacobian of a program's outputs, laid out as in `kernels.gaussian.programs`.

For a rotation it is by a small turn about the world's axes, going in and coming out.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from nestrack.kernels.core.arrays import Ints
from nestrack.kernels.core.simd import WIDTH
from nestrack.kernels.core.state_space import ROTATION_X
from nestrack.model.language.calculus import sparse_slopes
from nestrack.model.language.graph import Node, substitute
from nestrack.model.language.rotations import Quaternion
from nestrack.model.tapes.compiler import compile_tape

# A Jacobian with more slopes than this for each node of the values costs as much as sigma points.
_DENSEST = 12


class Jacobian(NamedTuple):
    entries: list[int]
    tape: Ints


def jacobian(
    outputs: Sequence[Node],
    output_kinds: Sequence[int],
    variables: Sequence[Node],
    variable_kinds: Sequence[int],
    known: Collection[Node],
    scalars: Mapping[str, int],
) -> Jacobian | None:
    """Expand the outputs that have kinds, by the variables that are not known; None if dense."""
    graph = variables[0].graph
    zero, half = graph.const(0), graph.const(0.5)
    axes = [[half if each == axis else zero for each in range(3)] for axis in range(3)]
    reals = [graph.state(f"w:{k}") for k in range(len(variable_kinds) // 3)]
    seeds = {x: {number: graph.const(1)} for number, x in enumerate(variables) if x not in known}
    as_quaternions: dict[Node, Node] = {}
    for first in _rotations(variable_kinds):
        vector = variables[first : first + 3]
        q = Quaternion(reals[first // 3], *vector)
        as_quaternions |= zip(vector, q.vector(), strict=True)
        as_quaternions |= zip(Quaternion.from_vector(vector), q, strict=True)
        changes = [Quaternion(zero, *axis) @ q for axis in axes]
        for part, slopes in zip(q, zip(*changes, strict=True), strict=True):
            seeds[part] = dict(enumerate(slopes, first))

    values, turned = [*outputs, *[zero] * (len(output_kinds) // 3)], _rotations(output_kinds)
    for first in turned:
        w, *values[first : first + 3] = Quaternion.from_vector(outputs[first : first + 3])
        values[len(outputs) + first // 3] = w
    values = substitute(values, as_quaternions)
    slopes_of = sparse_slopes(
        [*values[: len(output_kinds)], *values[len(outputs) :]], seeds, _DENSEST
    )
    if slopes_of is None:
        return None
    rows = slopes_of[: len(output_kinds)]
    for first in turned:
        q = Quaternion(values[len(outputs) + first // 3], *values[first : first + 3])
        parts = [slopes_of[len(output_kinds) + first // 3], *rows[first : first + 3]]
        back = Quaternion(*(2 * part for part in q.inverse()))
        turns = {
            number: Quaternion(*(part.get(number, zero) for part in parts)) @ back
            for number in sorted(set().union(*parts))
        }
        rows[first : first + 3] = [{n: turn[k] for n, turn in turns.items()} for k in (1, 2, 3)]

    places: dict[Node, int] = {}
    entries: list[int] = []
    for output, row in enumerate(rows):
        for number, slope in sorted(row.items()):
            if not slope.equals(0):
                entries += [output, number, places.setdefault(slope, len(values) + len(places))]
    names = [x.value for x in (*variables, *reals)]
    return Jacobian(entries, compile_tape([*values, *places], scalars, names, most=WIDTH))


def _rotations(kinds: Sequence[int]) -> list[int]:
    return [column for column, kind in enumerate(kinds) if kind == ROTATION_X]
