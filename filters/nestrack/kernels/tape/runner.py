"""Run a tape over blocks of particles. Each instruction is one SIMD loop over a block."""

import inspect
import math
from collections.abc import Callable

import numpy as np

from nestrack.kernels.core.arrays import Indices, Ints, Reals
from nestrack.kernels.core.instructions import (
    ARITHMETIC,
    BINOMIAL_QUANTILE,
    BLOCK,
    BODY,
    CONST,
    COPY,
    GAUSS,
    INSTRUCTION_SIZE,
    LOADS,
    MEMORY,
    OUTPUTS,
    OWN,
    POISSON_QUANTILE,
    PRELUDE,
    SCALAR,
    SCALAR_SIZE,
    SINCOS,
    UNIFORM,
    WHERE,
)
from nestrack.kernels.core.jit import (
    INDICES,
    INT,
    INTS,
    MATRIX,
    VECTOR,
    kernel,
    linked,
    piece,
    routine,
)
from nestrack.kernels.core.maths import (
    acos,
    asin,
    atan,
    atan2,
    cos,
    exp,
    expm1,
    hypot,
    is_nan,
    log,
    log1p,
    log10,
    logistic,
    power,
    sin,
    sin_cos,
    sqrt,
    tan,
    tanh,
    wrap,
)
from nestrack.kernels.core.pointers import ahead
from nestrack.kernels.core.random import normal_draws, substream, uniform_draws
from nestrack.kernels.core.simd import (
    WIDTH,
    Lanes,
    Memory,
    call_address,
    cases,
    emitted,
    in_stages,
    libm,
    llvm,
    muladd,
    steps,
    where,
)
from nestrack.kernels.tape.counts import binomial_quantile, poisson_quantile
from nestrack.kernels.tape.lookups import bilinear, cell, fetch, linear


def _truth(test: Lanes, a: Lanes, b: Lanes) -> Lanes:
    return where(is_nan(a) | is_nan(b), math.nan, where(test, 1, 0))


_FUNCTIONS: dict[str, Callable[..., Lanes]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "neg": lambda a: -a,
    "muladd": muladd,
    "mulsub": lambda a, b, c: muladd(a, b, -c),
    "submul": lambda a, b, c: muladd(-a, b, c),
    "addadd": lambda a, b, c: a + b + c,
    "gapmul": lambda a, b, c: (a - b) * c,
    "squareadd": lambda a, b, c: muladd(a * a, b, c),
    "pow": power,
    "lgamma": lambda a: libm("lgamma", a),
    "erf": lambda a: libm("erf", a),
    "round": lambda a: llvm("rint", a),
    "abs": lambda a: abs(a),
    "sign": lambda a: where(a > 0, 1, where(a < 0, -1, a)),
    "floor": lambda a: llvm("floor", a),
    "min": lambda a, b: where((a < b) | is_nan(a), a, b),
    "max": lambda a, b: where((a > b) | is_nan(a), a, b),
    "lt": lambda a, b: _truth(a < b, a, b),
    "le": lambda a, b: _truth(a <= b, a, b),
    "eq": lambda a, b: _truth(a.equals(b), a, b),
    "ne": lambda a, b: _truth(a.differs(b), a, b),
    "finite": lambda a: where(abs(a) < math.inf, 1, 0),
    "where": lambda a, b, c: where(is_nan(a), a, where(a.differs(0), b, c)),
    "copy": lambda a: a,
    **{f.__name__: f for f in (sqrt, hypot, sin, cos, tan, asin, acos, atan, atan2, wrap)},
    **{f.__name__: f for f in (tanh, exp, expm1, log, log1p, log10, logistic)},
    **{f.__name__: f for f in (fetch, cell, linear, bilinear)},
}


@emitted()
def _execute(
    memory: Memory, code: Lanes, to: Lanes, a: Lanes, b: Lanes, c: Lanes, start: Lanes, count: Lanes
) -> None:
    """Run one instruction. For a draw, `a` is the stream."""
    out = memory + (to & -2)

    def read(register: Lanes, at: Lanes) -> Lanes:
        # Masking the offset to zero rereads a scalar, so one loop serves every mix of operands.
        return (memory + (register & -2))[at & -(register & 1)]

    for case in cases(code, CONST + 1):
        if case in (GAUSS, UNIFORM):
            for at, draw in (normal_draws if case == GAUSS else uniform_draws)(count, a, start):
                out[at] = muladd(draw, read(b, at), read(c, at))
        elif case == SINCOS:
            for at in in_stages(count):
                out[at], (memory + (b & -2))[at] = sin_cos(read(a, at))
        elif case == CONST:
            memory[to] = a.broadcast().as_real()
        else:
            function = _FUNCTIONS[ARITHMETIC[case]]
            used = (a, b, c)[: len(inspect.signature(function).parameters)]
            for at in in_stages(count):
                out[at] = function(*(read(register, at) for register in used))


# Sums and products, which take less time than setting up a loop does.
_CHEAP = ("add", "sub", "mul", "neg", "muladd", "mulsub", "submul", "addadd", "gapmul", "copy")
_CHEAP_BITS = sum(1 << ARITHMETIC.index(name) for name in _CHEAP)


@emitted()
def _execute_once(memory: Memory, code: Lanes, to: Lanes, a: Lanes, b: Lanes, c: Lanes) -> None:
    """Run a cheap instruction on at most WIDTH particles."""
    for case in cases(code, len(ARITHMETIC)):
        if ARITHMETIC[case] in _CHEAP:
            function = _FUNCTIONS[ARITHMETIC[case]]
            used = (a, b, c)[: len(inspect.signature(function).parameters)]
            memory[to & -2] = function(*(memory[register & -2] for register in used))


@routine(INTS, INT, INT, VECTOR, returns=INT)
def run_cheap(tape: Ints, start: int, end: int, memory: Reals) -> int:
    """Run instructions while they are cheap and unguarded; return where the next one is."""
    while start < end:
        fields = ahead(tape, start)
        if fields[5] or not (0 <= fields[0] < 63 and _CHEAP_BITS >> fields[0] & 1):
            break
        _execute_once(memory, fields[0], fields[1], fields[2], fields[3], fields[4])
        start += INSTRUCTION_SIZE
    return start


@emitted(results=1)
def _foreign(address: Lanes, a: Lanes, b: Lanes, c: Lanes) -> tuple[Lanes]:
    return (call_address(address, a, b, c),)


@emitted()
def fill(out: Memory, start: Lanes, count: Lanes, value: Lanes) -> None:
    """Write a value `count` times from `start`, and up to WIDTH - 1 times more."""
    for at in steps(count):
        out[start + at] = value.broadcast()


@emitted()
def _copy(out: Memory, to: Lanes, values: Memory, start: Lanes, count: Lanes, end: Lanes) -> None:
    """Copy `count` values and up to WIDTH - 1 more, but none from `end` on."""
    for at in steps(count):
        out[to + at] = values.read(start + at, end)


@emitted()
def _gather(
    out: Memory, to: Lanes, values: Memory, row: Lanes, indices: Memory, count: Lanes
) -> None:
    """Copy the values at `row` plus each index. Spare lanes repeat the last."""
    values += row
    for at in steps(count & -WIDTH):
        chosen = [indices.get(at + lane).to_offset() for lane in range(WIDTH)]
        out[to + at] = Lanes.of([values.get(index) for index in chosen])
    for at in steps(count & (WIDTH - 1), 1):
        place = (count & -WIDTH) + at
        out[to + place] = values.get(indices.get(place).to_offset()).broadcast()


@emitted()
def copy_out(register: Memory, out: Memory, start: Lanes, count: Lanes) -> None:
    """Copy exactly `count` values into `out` from `start`."""
    for at in steps(count):
        (out + start).write(at, count, register.read(at, count))


@routine(INTS, INT, INT, VECTOR, VECTOR, INT, INT, INT)
def run_instructions(
    tape: Ints, first: int, last: int, memory: Reals, scalars: Reals, key: int, start: int,
    count: int,
) -> None:  # fmt: skip
    at, end = np.uint64(first), np.uint64(last)
    while at < end:
        code, to, a = tape[at], tape[at + np.uint64(1)], tape[at + np.uint64(2)]
        b, c, guard = tape[at + np.uint64(3)], tape[at + np.uint64(4)], tape[at + np.uint64(5)]
        if count <= WIDTH and not guard and 0 <= code < 63 and _CHEAP_BITS >> code & 1:
            at = np.uint64(run_cheap(tape, np.int64(at), np.int64(end), memory))
            continue
        at += np.uint64(INSTRUCTION_SIZE)
        if guard and memory[guard] == 0:
            continue
        if code == SCALAR:
            fill(memory, to, SCALAR_SIZE, scalars[a])
        elif code < 0:  # A routine, which is told where its block is. Addresses fit in a double.
            _foreign(-code, float(memory.ctypes.data) + 8.0 * to, float(a), 0.0)
        elif code >= POISSON_QUANTILE:
            for i in range(count if to & 1 else 1):
                x, y = memory[(a & -2) + i * (a & 1)], memory[(b & -2) + i * (b & 1)]
                z = memory[(c & -2) + i * (c & 1)]
                if code == POISSON_QUANTILE:
                    result = poisson_quantile(x, y)
                elif code == BINOMIAL_QUANTILE:
                    result = binomial_quantile(x, y, z)
                else:
                    (result,) = _foreign(code, x, y, z)
                memory[(to & -2) + i] = result
            if not to & 1:
                fill(memory, to, SCALAR_SIZE, memory[to])
        else:
            if GAUSS <= code <= UNIFORM:
                a = substream(key, a)
            elif code == WHERE and not a & 1:
                code, a = COPY, (c if memory[a] == 0 else a if math.isnan(memory[a]) else b)
            _execute(memory, code, to, a, b, c, start, count)


@piece
def run_part(
    tape: Ints, run: int, memory: Reals, scalars: Reals, key: int, start: int, count: int
) -> None:
    run_instructions(tape, tape[run], tape[run + 1], memory, scalars, key, start, count)


@piece
def run_prelude(tape: Ints, memory: Reals, scalars: Reals) -> None:
    run_part(tape, PRELUDE, memory, scalars, 0, 0, SCALAR_SIZE)


@routine(INTS, VECTOR, MATRIX, INDICES, INDICES, MATRIX, INT, INT, INT)
def _load(
    tape: Ints, memory: Reals, own: Reals, ancestors: Indices, starts: Indices, shared: Reals,
    width: int, start: int, count: int,
) -> None:  # fmt: skip
    for at in range(tape[LOADS], tape[BODY], INSTRUCTION_SIZE):
        code, to, row = tape[at], tape[at + 1] - 1, tape[at + 2]
        if code != OWN or len(starts):
            group, done, skip = start // width, 0, start % width
            while done < count:
                size = min(count - done, width - skip)
                if code != OWN:
                    fill(memory, to + done, size, shared[row, np.uint64(group)])
                else:
                    source = row * own.shape[1] + starts[np.uint64(group)] + skip
                    _copy(memory, to + done, own, source, size, own.size)
                group, done, skip = group + 1, done + size, 0
        elif len(ancestors):
            _gather(memory, to, own, row * own.shape[1], ancestors, count)
        else:
            _copy(memory, to, own, row * own.shape[1] + start, count, own.size)
        # Spare lanes are computed too, and stray values there could take a slow path.
        fill(memory, to + count, -count % SCALAR_SIZE, memory[to])


@piece
def run_block(
    tape: Ints, memory: Reals, scalars: Reals, key: int, own: Reals, ancestors: Indices,
    shared: Reals, width: int, start: int, count: int,
) -> None:  # fmt: skip
    """Run the body for `count` particles from number `start`, a multiple of 16 if it draws.

    Particle i reads column `ancestors[i - start]` of `own` (column i if there are no ancestors),
    and column i // `width` of `shared`.
    """
    _load(tape, memory, own, ancestors, ancestors[:0], shared, width, start, count)
    run_part(tape, BODY, memory, scalars, key, start, count)


@piece
def run_groups(
    tape: Ints, memory: Reals, scalars: Reals, own: Reals, starts: Indices, shared: Reals,
    width: int, start: int, count: int,
) -> None:  # fmt: skip
    """Like `run_block` with no draws, but each group reads the columns of `own` from its start."""
    _load(tape, memory, own, starts[:0], starts, shared, width, start, count)
    run_part(tape, BODY, memory, scalars, 0, start, count)


@piece
def output(tape: Ints, number: int) -> int:
    """Return where in memory an output begins. Outputs always have a value per particle."""
    return int(tape[tape[OUTPUTS] + number] - 1)


@kernel(INTS, VECTOR, INT, MATRIX, INDICES, MATRIX, INT, MATRIX, INT, INT)
def evaluate_range(
    tape: Ints, scalars: Reals, key: int, own: Reals, ancestors: Indices, shared: Reals,
    width: int, out: Reals, first: int, last: int,
) -> None:  # fmt: skip
    """Write the tape's outputs for a range of particles into `out`, (outputs, particles)."""
    memory = np.empty(tape[MEMORY])
    run_prelude(tape, memory, scalars)
    for start in range(first, last, BLOCK):
        count = min(BLOCK, last - start)
        run_block(tape, memory, scalars, key, own, ancestors[start:], shared, width, start, count)
        for number in range(len(out)):
            copy_out(memory[output(tape, number) :], out, number * out.shape[1] + start, count)


linked_evaluate = linked(evaluate_range)
