"""Write SIMD code as ordinary arithmetic.

A function marked `@emitted` runs once, while numba compiles its caller. Its operations on `Lanes`
emit LLVM vector instructions, which LLVM maps to whatever the CPU has. Unlike a loop left to the
auto-vectoriser, this can't silently fall back to scalar code, and it compiles much faster.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from nestrack.kernels.core.instructions import BLOCK
from nestrack.kernels.core.jit import inlined

WIDTH = 8
_DOUBLE, _INT, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_REALS, _BITS = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(_INT, WIDTH)

# Numba compiles under a global lock, so one builder is enough.
_builder: Any = None
_stages: list[_Stage] = []
_buffers: list[Any] = []
_LOOP_HINTS = ("unroll.disable", "disable_nonforced")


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
    """WIDTH floats, integers or flags; or, for counts and offsets, a single one."""

    def __init__(self, value: Any) -> None:
        self._value = value
        self._stage = _stages[-1] if _stages and isinstance(value, ir.Instruction) else None

    @property
    def value(self) -> Any:
        if self._stage is None or self._stage is _stages[-1]:
            return self._value
        return self._stage.carry(self._value)

    @staticmethod
    def of(singles: Sequence[Lanes]) -> Lanes:
        """Return WIDTH single values side by side."""
        vector = ir.VectorType(singles[0].value.type, WIDTH)(ir.Undefined)
        for index, single in enumerate(singles):
            vector = _builder.insert_element(vector, single.value, _LANE(index))
        return Lanes(vector)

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
    __xor__, __floordiv__ = _operator(None, "xor"), _operator(None, "udiv")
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

    def to_real(self) -> Lanes:
        """Convert integers to floats."""
        return self._convert(_builder.sitofp, _DOUBLE)

    def to_index(self) -> Lanes:
        """Convert to the 32 bits of an array of indices. Floats are rounded towards zero."""
        return self._convert(_builder.fptosi if self.is_real else _builder.trunc, _LANE)

    def to_offset(self) -> Lanes:
        """Undo `to_index`."""
        return self._convert(_builder.zext, _INT)

    def _convert(self, how: Callable[[Any, Any], Any], element: Any) -> Lanes:
        several = isinstance(self.value.type, ir.VectorType)
        return Lanes(how(self.value, ir.VectorType(element, WIDTH) if several else element))

    def broadcast(self) -> Lanes:
        """Return a single value in every lane."""
        return Lanes.of([self]).shuffled([0] * WIDTH)

    def lane(self, index: int) -> Lanes:
        return Lanes(_builder.extract_element(self.value, _LANE(index)))

    def shuffled(self, sources: Sequence[int]) -> Lanes:
        """Return the lanes with these numbers. The number WIDTH gives a zero."""
        order = ir.VectorType(_LANE, WIDTH)(list(sources))
        return Lanes(_builder.shuffle_vector(self.value, self.value.type(None), order))

    def reduce(self, combine: Callable[[Lanes, Lanes], Lanes]) -> Lanes:
        """Combine the lanes pairwise, in a fixed order."""
        result, half = self, WIDTH
        while half := half // 2:
            result = combine(result, result.shuffled([lane ^ half for lane in range(WIDTH)]))
        return result.lane(0)

    def running(self, combine: Callable[[Lanes, Lanes], Lanes]) -> Lanes:
        """Combine each lane with all before it. Combining with zero must change nothing."""
        result, half = self, 1
        while half < WIDTH:
            sources = [lane // half * half - 1 if lane & half else WIDTH for lane in range(WIDTH)]
            result, half = combine(result, result.shuffled(sources)), 2 * half
        return result

    def any(self) -> Lanes:
        """Return a single flag: whether any of these is set."""
        return Lanes(_builder.bitcast(self.value, ir.IntType(WIDTH))).differs(0)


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
    result = Variable(0)
    for lane in steps(Lanes(_INT(WIDTH)), 1):
        values = [_builder.extract_element(arg.value, lane.value) for arg in args]
        value = _call(name, _DOUBLE, values)
        result.set(Lanes(_builder.insert_element(result.get().value, value, lane.value)))
    return result.get()


def call_address(address: Lanes, *args: Lanes) -> Lanes:
    """Call a Cython function of single floats. It may take fewer, as the caller cleans up."""
    kind = ir.FunctionType(_DOUBLE, [*(_DOUBLE for _ in args), _LANE])
    function = _builder.inttoptr(address.value, kind.as_pointer())
    return Lanes(_builder.call(function, [*(arg.value for arg in args), _LANE(0)]))


def when(test: Lanes, likely: bool | None = None) -> contextlib.AbstractContextManager[Any]:
    """Emit code that runs only if a single flag is set."""
    branch: contextlib.AbstractContextManager[Any] = _builder.if_then(test.value, likely)
    return branch


def rarely(test: Lanes, slow: Callable[[], Lanes], usual: Lanes) -> Lanes:
    """Return `slow()` in the lanes where `test` holds, computing it only if there are any."""
    result = Variable(usual)
    with when(test.any(), likely=False):
        result.set(where(test, slow(), usual))
    return result.get()


class Variable:
    """A value that changes in a loop."""

    def __init__(self, start: Value) -> None:
        kind = real(start).value.type
        with _builder.goto_entry_block():
            self._slot = _builder.alloca(kind)
        self.set(real(start))

    def get(self) -> Lanes:
        return Lanes(_builder.load(self._slot))

    def set(self, value: Lanes) -> None:
        _builder.store(value.value, self._slot)


class Memory:
    """A contiguous array, read and written WIDTH values at a time, unchecked."""

    def __init__(self, pointer: Any, element: Any) -> None:
        self._pointer = pointer
        self._element = element
        self._vector = ir.VectorType(element, WIDTH)

    @staticmethod
    def at(address: Lanes) -> Memory:
        """Return the floats that begin at an address."""
        return Memory(_builder.inttoptr(address.value, _DOUBLE.as_pointer()), _DOUBLE)

    def _single(self, offset: Lanes | int) -> Any:
        index = offset.value if isinstance(offset, Lanes) else _INT(offset)
        return _builder.gep(self._pointer, [index])

    def _address(self, offset: Lanes | int) -> Any:
        return _builder.bitcast(self._single(offset), self._vector.as_pointer())

    def __getitem__(self, offset: Lanes | int) -> Lanes:
        return Lanes(_builder.load(self._address(offset), align=4))

    def __setitem__(self, offset: Lanes | int, value: Lanes) -> None:
        _builder.store(value.value, self._address(offset), align=4)

    def __add__(self, offset: Lanes | int) -> Memory:
        return Memory(self._single(offset), self._element)

    def get(self, offset: Lanes | int) -> Lanes:
        """Return a single value."""
        return Lanes(_builder.load(self._single(offset)))

    def gather(self, indices: Lanes) -> Lanes:
        """Return the value at each lane's index."""
        return Lanes.of([self.get(indices.lane(lane).to_offset()) for lane in range(WIDTH)])

    def gather_pairs(self, indices: Lanes) -> tuple[Lanes, Lanes]:
        """Return the value at each lane's index, and the one after it, in one load for each."""

        def shuffle(a: Any, b: Any, order: Sequence[int]) -> Any:
            return _builder.shuffle_vector(a, b, ir.VectorType(_LANE, len(order))(list(order)))

        kind = ir.VectorType(self._element, 2).as_pointer()
        places = [self._single(indices.lane(lane).to_offset()) for lane in range(WIDTH)]
        parts = [_builder.load(_builder.bitcast(place, kind), align=8) for place in places]
        # With even lanes in one vector and odd ones in the other, the last shuffles are cheap.
        parts = parts[::2] + parts[1::2]
        while len(parts) > 2:
            both = range(2 * parts[0].type.count)
            parts = [shuffle(a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        firsts = [lane // 2 * 2 + lane % 2 * WIDTH for lane in range(WIDTH)]
        even, odd = parts
        return Lanes(shuffle(even, odd, firsts)), Lanes(shuffle(even, odd, [n + 1 for n in firsts]))

    def put(self, offset: Lanes | int, single: Lanes) -> None:
        _builder.store(single.value, self._single(offset))

    def read(self, offset: Lanes, end: Lanes) -> Lanes:
        """Read without reaching `end`; the lanes from there on are zero."""
        result = Variable(Lanes(self._vector(None)))
        with _builder.if_else((offset + WIDTH <= end).value, likely=True) as (whole, part):
            with whole:
                result.set(self[offset])
            with part:
                rest = Variable(result.get())
                for lane in steps(end - offset, 1):
                    single = self.get(offset + lane).value
                    rest.set(Lanes(_builder.insert_element(rest.get().value, single, lane.value)))
                result.set(rest.get())
        return result.get()

    def write(self, offset: Lanes, end: Lanes, value: Lanes) -> None:
        """Write without reaching `end`."""
        with _builder.if_else((offset + WIDTH <= end).value, likely=True) as (whole, part):
            with whole:
                self[offset] = value
            with part:
                for lane in steps(end - offset, 1):
                    self.put(
                        offset + lane, Lanes(_builder.extract_element(value.value, lane.value))
                    )


def steps(count: Lanes, stride: int = WIDTH) -> Iterator[Lanes]:
    """Emit a loop over offsets below `count`. The last pass may reach past it."""
    loop = _Stage(count, stride, iter(()))
    yield Lanes(loop.offset)
    loop.close()


class _Stage:
    """A loop, whose values a later loop of the same length can take up."""

    def __init__(self, count: Lanes, stride: int, buffers: Iterator[int]) -> None:
        self.count, self.stride, self.buffers = count, stride, buffers
        self._loop = cgutils.for_range_slice(_builder, _INT(0), count.value, _INT(stride))
        self.offset, self._number = self._loop.__enter__()
        self._carried: dict[Any, Any] = {}

    def close(self) -> None:
        self._last_block = _builder.block
        self._loop.__exit__(None, None, None)
        # The loop is as wide as it should be, and LLVM would spend long on copies of it.
        module = _builder.module
        hints = [module.add_metadata([f"llvm.loop.{hint}"]) for hint in _LOOP_HINTS]
        label = ir.MDValue(module, hints, name=str(len(module.metadata)))
        label.operands = (label, *hints)
        self._last_block.terminator.set_metadata("llvm.loop", label)

    def carry(self, value: Any) -> Any:
        """Return, in the present stage, a value that this earlier one computed."""
        if value is self.offset:
            return _stages[-1].offset
        if value not in self._carried:
            buffer = self._carried[value] = _buffer(value.type, next(self.buffers))
            with _builder.goto_block(self._last_block):
                _builder.store(value, _builder.gep(buffer, [self._number]))
        return _builder.load(_builder.gep(self._carried[value], [_stages[-1]._number]))


def _buffer(kind: Any, number: int) -> Any:
    """Return room for a block of values. Loops share it, so that it stays in the cache."""
    with _builder.goto_entry_block():
        if number == len(_buffers):
            _buffers.append(_builder.alloca(ir.ArrayType(_REALS, BLOCK // WIDTH)))
        return _builder.bitcast(_buffers[number], kind.as_pointer())


def in_stages(count: Lanes, stride: int = WIDTH) -> Iterator[Lanes]:
    """Like `steps` for a count of at most BLOCK, but `next_stage` may cut the loop into several."""
    _stages.append(_Stage(count, stride, itertools.count()))
    yield Lanes(_stages[-1].offset)
    _stages.pop().close()


def next_stage() -> None:
    """Finish the work so far for the whole block before going on.

    A CPU can't look far enough ahead to overlap the passes of a loop with a long chain of
    dependent operations, so two short loops beat one long one. Outside `in_stages` this is idle.
    """
    if _stages:
        _stages[-1].close()
        _stages[-1] = _Stage(_stages[-1].count, _stages[-1].stride, _stages[-1].buffers)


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
            _buffers.clear()
            args = [
                Memory(
                    context.make_array(kind)(context, builder, value).data,
                    context.get_data_type(kind.dtype),
                )
                if isinstance(kind, types.Array)
                else Lanes(value)
                for kind, value in zip(signature.args, values, strict=True)
            ]
            returned = function(*args)
            if not results:
                return context.get_dummy_value()
            return context.make_tuple(builder, result, [item.value for item in returned])

        def typed(kinds: Any) -> Any:
            return result(*(types.int64 if x in types.integer_domain else x for x in kinds))

        return inlined(function, typed, generate)

    return declare
