"""Run a tape over blocks of particles. Each instruction is one SIMD loop over a block."""

import inspect
import math
from collections.abc import Callable

import numpy as np

from nestrack.kernels.arrays import Indices, Ints, Reals
from nestrack.kernels.instructions import (
    ARITHMETIC,
    BLOCK,
    BODY,
    CONST,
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
    UNIFORM,
)
from nestrack.kernels.jit import INDICES, INT, INTS, MATRIX, VECTOR, kernel, piece
from nestrack.kernels.lanes import Lanes, Memory, cases, emitted, libm, llvm, muladd, steps, where
from nestrack.kernels.maths import (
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
    power,
    sin,
    sqrt,
    tan,
    tanh,
    wrap,
)
from nestrack.kernels.random import fill_normal, fill_uniform, substream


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
    "pow": power,
    "lgamma": lambda a: libm("lgamma", a),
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
    **{f.__name__: f for f in (tanh, exp, expm1, log, log1p)},
}


@emitted()
def _execute(
    memory: Memory, code: Lanes, to: Lanes, a: Lanes, b: Lanes, c: Lanes, count: Lanes
) -> None:
    """Run one instruction. For a draw, `a` is the stream and `b` the position in it."""
    out = memory + (to & -2)
    # Masking the offset to zero rereads a scalar, so one loop serves every mix of operands.
    operands = [(memory + (register & -2), -(register & 1)) for register in (a, b, c)]
    for case in cases(code, CONST + 1):
        if case == GAUSS:
            fill_normal(out, count, a, b)
        elif case == UNIFORM:
            fill_uniform(out, count, a, b)
        elif case == CONST:
            memory[to] = a.broadcast().as_real()
        else:
            function = _FUNCTIONS[ARITHMETIC[case]]
            used = operands[: len(inspect.signature(function).parameters)]
            for at in steps(count):
                out[at] = function(*(start[at & mask] for start, mask in used))


@piece
def _poisson_quantile(probability: float, rate: float) -> float:
    if not 0 <= rate < math.inf:
        return math.nan
    if rate > 1000:
        # Newton's method finds the normal quantile; a Cornish-Fisher series corrects for skew.
        tail = min(probability, 1 - probability)
        z = math.sqrt(-2 * math.log(tail))
        for _ in range(6):
            beyond = 0.5 * math.erfc(z / math.sqrt(2))
            z += math.log(beyond / tail) * beyond * math.sqrt(math.tau) * math.exp(z * z / 2)
        z, root = (z if probability > 0.5 else -z), math.sqrt(rate)
        return float(np.floor(rate + root * z + (z * z + 2) / 6 - (z**3 + 2 * z) / (72 * root)))
    count = max(0.0, float(np.floor(rate - 9 * math.sqrt(rate))))
    mass = math.exp((count * math.log(rate) - math.lgamma(count + 1) if count else 0.0) - rate)
    while probability > mass and (count < rate or mass > 1e-18):
        probability -= mass
        count += 1
        mass *= rate / count
    return count


@piece
def _run(
    tape: Ints, run: int, memory: Reals, scalars: Reals, key: int, start: int, count: int
) -> None:
    at = tape[run]
    while at < tape[run + 1]:
        code, to, a, b, c = tape[at], tape[at + 1], tape[at + 2], tape[at + 3], tape[at + 4]
        at += INSTRUCTION_SIZE
        if code == SCALAR:
            for i in range(SCALAR_SIZE):
                memory[to + i] = scalars[a]
        elif code == POISSON_QUANTILE:
            for i in range(count):
                probability, rate = memory[(a & -2) + i * (a & 1)], memory[(b & -2) + i * (b & 1)]
                memory[(to & -2) + i] = _poisson_quantile(probability, rate)
        else:
            if GAUSS <= code <= UNIFORM:
                a, b = substream(key, a), start
            _execute(memory, code, to, a, b, c, count)


@piece
def run_prelude(tape: Ints, memory: Reals, scalars: Reals) -> None:
    _run(tape, PRELUDE, memory, scalars, 0, 0, SCALAR_SIZE)


@piece
def run_block(
    tape: Ints,
    memory: Reals,
    scalars: Reals,
    key: int,
    own: Reals,
    ancestors: Indices,
    shared: Reals,
    width: int,
    start: int,
    count: int,
) -> None:
    """Run the body for `count` particles from number `start`.

    Particle i reads column `ancestors[i]` of `own` (column i if there are no ancestors),
    and column i // `width` of `shared`.
    """
    size, first = np.uint64(count), np.uint64(start)
    for at in range(tape[LOADS], tape[BODY], INSTRUCTION_SIZE):
        to, row = np.uint64(tape[at + 1] - 1), np.uint64(tape[at + 2])
        if tape[at] != OWN:
            group, done = start // width, 0
            while done < count:
                end = min(count, (group + 1) * width - start)
                _fill(memory[to + np.uint64(done) :], shared[row, group], end - done)
                group, done = group + 1, end
        elif len(ancestors):
            for i in range(size):
                memory[to + i] = own[row, ancestors[first + i]]
        else:
            for i in range(size):
                memory[to + i] = own[row, first + i]
        # Spare lanes are computed too, and stray values there could take a slow path.
        _fill(memory[to + size :], memory[to], -count % SCALAR_SIZE)
    _run(tape, BODY, memory, scalars, key, start, count)


@emitted()
def _fill(out: Memory, value: Lanes, count: Lanes) -> None:
    for at in steps(count):
        out[at] = value.broadcast()


@piece
def output(tape: Ints, number: int) -> int:
    """Return where in memory an output begins. Outputs always have a value per particle."""
    return int(tape[tape[OUTPUTS] + number] - 1)


@piece
def copy_out(register: Reals, out: Reals, start: int, count: int) -> None:
    for i in range(np.uint64(count)):
        out[np.uint64(start) + i] = register[i]


@kernel(INTS, VECTOR, INT, MATRIX, INDICES, MATRIX, INT, MATRIX, INT, INT)
def evaluate_blocks(
    tape: Ints,
    scalars: Reals,
    key: int,
    own: Reals,
    ancestors: Indices,
    shared: Reals,
    width: int,
    out: Reals,
    first: int,
    last: int,
) -> None:
    """Write the tape's outputs for a range of blocks into `out`, (outputs, particles)."""
    memory = np.empty(tape[MEMORY])
    run_prelude(tape, memory, scalars)
    for block in range(first, last):
        start = block * BLOCK
        count = min(BLOCK, out.shape[1] - start)
        run_block(tape, memory, scalars, key, own, ancestors, shared, width, start, count)
        for number in range(len(out)):
            copy_out(memory[output(tape, number) :], out[number], start, count)
