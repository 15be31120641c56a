"""Write SIMD code as ordinary arithmetic.

A function marked `@emitted` runs once, while numba compiles its caller. Its operations on `Lanes`
emit LLVM vector instructions, which LLVM maps to whatever the CPU has. Unlike a loop left to the
auto-vectoriser, this can't silently fall back to scalar code, and it compiles much faster.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 8
_DOUBLE, _INT, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_REALS, _BITS = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(_INT, WIDTH)

# Numba compiles under a global lock, so one builder is enough.
_builder: Any = None


def _operator(real: str | None, whole: str | None, swap: bool = False) -> Callable[..., Lanes]:
    def emit(self: Lanes, other: Value) -> Lanes:
        pair = (self.value, self.like(other).value)
        name = real if self.is_real else whole
        return Lanes(getattr(_builder, str(name))(*(pair[::-1] if swap else pair)))

    return emit


def _comparison(symbol: str) -> Callable[..., Lanes]:
    def emit(self: Lanes, other: Value) -> Lanes:
        compare = _builder.fcmp_ordered if self.is_real else _builder.icmp_signed
        return Lanes(compare(symbol, self.value, self.like(other).value))

    return emit


class Lanes:
    """WIDTH floats, 64-bit integers or flags; or, for counts and offsets, a single one."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @property
    def is_real(self) -> bool:
        return bool(getattr(self.value.type, "element", self.value.type) == _DOUBLE)

    def like(self, other: Value) -> Lanes:
        """Return a Python number as a constant of this type."""
        if isinstance(other, Lanes):
            return other
        number = float(other) if self.is_real else (int(other) + 2**63) % 2**64 - 2**63
        kind = self.value.type
        return Lanes(kind([number] * WIDTH if isinstance(kind, ir.VectorType) else number))

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _operator("fdiv", None), _operator("fdiv", None, swap=True)
    __and__, __or__ = _operator(None, "and_"), _operator(None, "or_")
    __xor__ = _operator(None, "xor")
    __lshift__, __rshift__ = _operator(None, "shl"), _operator(None, "lshr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals, differs = _comparison("=="), _comparison("!=")

    def __neg__(self) -> Lanes:
        return Lanes(_builder.fneg(self.value)) if self.is_real else 0 - self

    def __invert__(self) -> Lanes:
        return self ^ 1

    def __abs__(self) -> Lanes:
        return llvm("fabs", self)

    def bits(self) -> Lanes:
        return Lanes(_builder.bitcast(self.value, _BITS))

    def as_real(self) -> Lanes:
        """Return the floats that have these bits."""
        return Lanes(_builder.bitcast(self.value, _REALS))

    def broadcast(self) -> Lanes:
        """Return a single value in every lane."""
        empty = ir.VectorType(self.value.type, WIDTH)(ir.Undefined)
        first = _builder.insert_element(empty, self.value, _LANE(0))
        return Lanes(_builder.shuffle_vector(first, empty, ir.VectorType(_LANE, WIDTH)(None)))

    def lane(self, index: int) -> Lanes:
        return Lanes(_builder.extract_element(self.value, _LANE(index)))

    def reduce(self, combine: Callable[[Lanes, Lanes], Lanes]) -> Lanes:
        """Combine the lanes pairwise, in a fixed order."""
        parts = [self.lane(index) for index in range(WIDTH)]
        while half := len(parts) // 2:
            parts = [combine(parts[index], parts[index + half]) for index in range(half)]
        return parts[0]


Value = Lanes | float


def real(value: Value) -> Lanes:
    return value if isinstance(value, Lanes) else Lanes(_REALS([float(value)] * WIDTH))


def lane_numbers() -> Lanes:
    """Return the integers 0 to WIDTH - 1."""
    return Lanes(_BITS(list(range(WIDTH))))


def where(test: Lanes, yes: Value, no: Value) -> Lanes:
    model = yes if isinstance(yes, Lanes) else real(no)
    return Lanes(_builder.select(test.value, model.like(yes).value, model.like(no).value))


def greater(a: Lanes, b: Value) -> Lanes:
    """Return the greater; `b` if either is NaN. One instruction."""
    return where(a > b, a, b)


def lesser(a: Lanes, b: Value) -> Lanes:
    """Return the lesser; `b` if either is NaN. One instruction."""
    return where(a < b, a, b)


def _call(name: str, result: Any, values: Sequence[Any]) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return _builder.call(cgutils.get_or_insert_function(_builder.module, kind, name), values)


def llvm(name: str, *args: Value) -> Lanes:
    """Call one of LLVM's floating-point intrinsics."""
    return Lanes(_call(f"llvm.{name}.v{WIDTH}f64", _REALS, [real(arg).value for arg in args]))


def muladd(a: Value, b: Value, c: Value) -> Lanes:
    """Return a * b + c, fused if the CPU can."""
    return llvm("fmuladd", a, b, c)


def libm(name: str, *args: Lanes) -> Lanes:
    """Call a function of the C library on each lane in turn."""
    result = cgutils.alloca_once(_builder, _REALS)
    with cgutils.for_range(_builder, _LANE(WIDTH)) as loop:
        values = [_builder.extract_element(arg.value, loop.index) for arg in args]
        value = _call(name, _DOUBLE, values)
        _builder.store(_builder.insert_element(_builder.load(result), value, loop.index), result)
    return Lanes(_builder.load(result))


def rarely(test: Lanes, slow: Callable[[], Lanes], usual: Lanes) -> Lanes:
    """Return `slow()` in the lanes where `test` holds, computing it only if there are any."""
    result = Variable(usual)
    flags = _builder.bitcast(test.value, ir.IntType(WIDTH))
    with _builder.if_then(_builder.icmp_unsigned("!=", flags, flags.type(0)), likely=False):
        result.set(where(test, slow(), usual))
    return result.get()


class Variable:
    """A value that changes in a loop."""

    def __init__(self, start: Value) -> None:
        self._slot = cgutils.alloca_once(_builder, real(start).value.type)
        self.set(real(start))

    def get(self) -> Lanes:
        return Lanes(_builder.load(self._slot))

    def set(self, value: Lanes) -> None:
        _builder.store(value.value, self._slot)


class Memory:
    """A contiguous float64 array, read and written WIDTH values at a time, unchecked."""

    def __init__(self, pointer: Any) -> None:
        self._pointer = pointer

    def _address(self, offset: Lanes) -> Any:
        return _builder.bitcast(_builder.gep(self._pointer, [offset.value]), _REALS.as_pointer())

    def __getitem__(self, offset: Lanes) -> Lanes:
        return Lanes(_builder.load(self._address(offset), align=8))

    def __setitem__(self, offset: Lanes, value: Lanes) -> None:
        _builder.store(value.value, self._address(offset), align=8)

    def __add__(self, offset: Lanes) -> Memory:
        return Memory(_builder.gep(self._pointer, [offset.value]))


def steps(count: Lanes, stride: int = WIDTH) -> Iterator[Lanes]:
    """Emit a loop over offsets below `count`. The last pass may reach past it."""
    with cgutils.for_range_slice(_builder, _INT(0), count.value, _INT(stride)) as (offset, _):
        yield Lanes(offset)


def cases(selector: Lanes, count: int) -> Iterator[int]:
    """Emit a switch with one branch for each number below `count`."""
    after = _builder.append_basic_block()
    switch = _builder.switch(selector.value, after)
    for number in range(count):
        block = _builder.append_basic_block()
        switch.add_case(_INT(number), block)
        _builder.position_at_end(block)
        yield number
        _builder.branch(after)
    _builder.position_at_end(after)


def emitted(results: int = 0) -> Callable[[Callable[..., Any]], Any]:
    """Make a function callable from kernels; it returns nothing, or a tuple of `results` floats.

    Arrays reach it as `Memory`, and numbers as single values.
    """

    def declare(function: Callable[..., Any]) -> Any:
        result = types.UniTuple(types.float64, results) if results else types.none

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            global _builder
            _builder = builder
            args = [
                Memory(context.make_array(kind)(context, builder, value).data)
                if isinstance(kind, types.Array)
                else Lanes(value)
                for kind, value in zip(signature.args, values, strict=True)
            ]
            returned = function(*args)
            if not results:
                return context.get_dummy_value()
            return context.make_tuple(builder, result, [item.value for item in returned])

        def typer(context: Any, *kinds: Any) -> Any:
            return result(
                *(types.int64 if kind in types.integer_domain else kind for kind in kinds)
            ), generate

        names = ["context", *inspect.signature(function).parameters]
        parameters = [inspect.Parameter(n, inspect.Parameter.POSITIONAL_OR_KEYWORD) for n in names]
        typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        typer.__name__ = function.__name__
        return intrinsic(typer)

    return declare
