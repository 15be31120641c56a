"""The format of a tape, which the compiler writes and the runner reads.

A tape is one int64 array: a header, then six numbers per instruction (operation, destination,
three operands and a guard), then one register per output. Instructions come in three runs:

- the prelude, run once per call, computes what is the same for every particle;
- the loads copy one value per particle into registers;
- the body runs once per block of particles.

A register is named by its offset in the runner's memory, plus 1 if it holds a value per particle.
Otherwise it holds one value, repeated across the SIMD lanes. An instruction is skipped if its
guard is not 0 and the memory at that offset is 0.

An operation that is not listed here is the address of a C function of up to three doubles. A table
is not on the tape either: a constant holds the address of its array.
"""

BLOCK = 256
SCALAR_SIZE = 8
# Not a power of two, or registers would compete for the same cache lines.
VECTOR_SIZE = BLOCK + 8

# The header: where each run and the list of outputs begin, and how much memory the tape needs.
PRELUDE, LOADS, BODY, OUTPUTS, MEMORY = range(5)
HEADER_SIZE = 5
INSTRUCTION_SIZE = 6
# An array of floats begins with its last flat index, row and column. Then come its values.
LAST_ENTRY, LAST_ROW, LAST_COLUMN, ARRAY_DATA = range(4)

ARITHMETIC = (
    *("add", "sub", "mul", "div", "neg", "pow", "sqrt", "hypot"),
    *("muladd", "mulsub", "submul", "addadd", "gapmul", "squareadd"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "wrap"),
    *("tanh", "exp", "expm1", "log", "log1p", "lgamma", "log10", "logistic", "erf", "round"),
    *("fetch", "cell", "linear", "bilinear"),
    *("abs", "sign", "floor", "min", "max", "lt", "le", "eq", "ne", "finite", "where", "copy"),
)
# `sincos` has a second destination in place of its second operand. The first operand of a draw is
# its number; the draw is multiplied by the second, and the third is added.
_OTHERS = ("sincos", "gauss", "uniform", "const", "scalar", "own", "shared")
# These, and C functions, take one particle at a time.
_QUANTILES = ("poisson_quantile", "binomial_quantile")
NAMES = (*ARITHMETIC, *_OTHERS, *_QUANTILES)
CODES = {name: code for code, name in enumerate(NAMES)}
SINCOS, GAUSS, UNIFORM, CONST, SCALAR, OWN, SHARED = map(CODES.__getitem__, _OTHERS)
POISSON_QUANTILE, BINOMIAL_QUANTILE = map(CODES.__getitem__, _QUANTILES)
WHERE, COPY = CODES["where"], CODES["copy"]
