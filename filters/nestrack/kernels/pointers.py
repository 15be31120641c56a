"""Bare pointers, for kernels whose arrays hold a handful of numbers.

Handing an array to a function, or slicing it, then costs more than the work on it, and takes long
to compile. A pointer is indexed like an array, but has no length and keeps nothing alive.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.np.arrayobj import populate_array

from nestrack.kernels.jit import inlined

POINTER = numba.types.CPointer(numba.float64)
INT_POINTER = numba.types.CPointer(numba.int64)


def _intrinsic(typed: Callable[..., Any], emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda function: inlined(function, lambda kinds: typed(*kinds), emit)


def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, start = signature.args[0], values[0]
    if isinstance(kind, numba.types.Array):
        start = context.make_array(kind)(context, builder, start).data
    return builder.gep(start, [values[1]])


def _view(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, shape = context.make_array(signature.return_type)(context, builder), values[1:]
    item = context.get_constant(numba.intp, 8)
    strides = [*(builder.mul(length, item) for length in shape[1:]), item]
    populate_array(array, values[0], list(shape), strides, item, meminfo=None)
    return array._getvalue()


@_intrinsic(lambda x, _: numba.types.CPointer(x.dtype)(x, numba.int64), _offset)
def ahead(source: Any, offset: int) -> Any:
    """Point so many items into a contiguous array, or past a pointer."""


@_intrinsic(lambda x, _: x.dtype[::1](x, numba.int64), _view)
def as_vector(pointer: Any, length: int) -> Any:
    """Return the array that begins at a pointer."""


@_intrinsic(lambda x, *_: x.dtype[:, ::1](x, numba.int64, numba.int64), _view)
def as_matrix(pointer: Any, rows: int, columns: int) -> Any:
    """Return the matrix that begins at a pointer."""


@_intrinsic(numba.none, lambda context, *_: context.get_dummy_value())
def keep_alive(array: Any) -> None:
    """Mention a local array once its pointers are done with: it is freed after its last mention."""
