"""Bare pointers, for kernels whose arrays hold a handful of numbers.

Handing an array to a function, or slicing it, then costs more than the work on it, and takes long
to compile. A pointer is indexed like an array, but has no length and keeps nothing alive.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.np.arrayobj import populate_array

from nestrack.kernels.core.jit import inlined

POINTER = numba.types.CPointer(numba.float64)
INT_POINTER = numba.types.CPointer(numba.int64)


def _intrinsic(typed: Callable[..., Any], emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda function: inlined(function, lambda kinds: typed(*kinds), emit)


def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, start = signature.args[0], values[0]
    if isinstance(kind, numba.types.Array):
        start = context.make_array(kind)(context, builder, start).data
    return builder.gep(start, [values[1]])


def _array(context: Any, builder: Any, kind: Any, start: Any, shape: Any, owner: Any) -> Any:
    array, strides = context.make_array(kind)(context, builder), [ir.IntType(64)(8)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    populate_array(array, start, list(shape), strides, strides[-1], meminfo=owner)
    return array._getvalue()


def _view(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _array(context, builder, signature.return_type, values[0], values[1:], None)


@_intrinsic(lambda x, _: numba.types.CPointer(x.dtype)(x, numba.int64), _offset)
def ahead(source: Any, offset: int) -> Any:
    """Point so many items into a contiguous array, or past a pointer."""


@_intrinsic(lambda x, _: x.dtype[::1](x, numba.int64), _view)
def as_vector(pointer: Any, length: int) -> Any:
    """Return the array that begins at a pointer."""


@_intrinsic(lambda x, *_: x.dtype[:, ::1](x, numba.int64, numba.int64), _view)
def as_matrix(pointer: Any, rows: int, columns: int) -> Any:
    """Return the matrix that begins at a pointer."""


@_intrinsic(lambda x, *_: x.dtype[:, :, ::1](x, *[numba.int64] * 3), _view)
def as_stack(pointer: Any, count: int, rows: int, columns: int) -> Any:
    """Return the matrices that begin at a pointer."""


@_intrinsic(numba.none, lambda context, *_: context.get_dummy_value())
def keep_alive(array: Any) -> None:
    """Mention a local array once its pointers are done with: it is freed after its last mention."""
