"""Elementary functions on SIMD lanes: reduce the argument, then evaluate a short polynomial.

They are within a few units in the last place over the whole range, and treat zeros, infinities
and NaN as NumPy does. The few arguments that the fast form can't serve go to the C library.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

from nestrack.kernels.core.simd import (
    Lanes,
    greater,
    lesser,
    libm,
    llvm,
    muladd,
    next_stage,
    rarely,
    real,
    where,
)

# Adding this rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
_SIGN = 1 << 63
# Each constant as a sum of floats, the nearest one first.
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_REDUCIBLE = 1e12
_LEAST_NORMAL = 2.0**-1022

# Taylor coefficients, and the interval on which each series is used.
_SERIES: dict[str, tuple[Callable[[int], Fraction], float, float]] = {
    "exp": (lambda k: Fraction(1, math.factorial(k + 2)), -0.347, 0.347),
    "log": (lambda k: Fraction(2, 2 * k + 3), 0, 0.0295),
    "sin": (lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + 3)), 0, 0.618),
    "cos": (lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + 2)), 0, 0.618),
    "atan": (lambda k: Fraction((-1) ** (k + 1), 2 * k + 3), 0, 0.1716),
}


@functools.cache
def _coefficients(name: str, terms: int) -> list[float]:
    """Shorten a Taylor series by Chebyshev economisation, which is close to the best fit."""
    term, low, high = _SERIES[name]
    series = [term(k) for k in range(24)]
    start, span = Fraction(str(low)), Fraction(str(high)) - Fraction(str(low))
    shift, slope = -1 - 2 * start / span, 2 / span
    chebyshev = [[Fraction(1)], [shift, slope]]
    while len(chebyshev) < len(series):
        before, last = chebyshev[-2:]
        zero = Fraction(0)
        triples = zip([*last, zero], [zero, *last], [*before, zero, zero], strict=True)
        chebyshev.append([2 * (shift * a + slope * b) - c for a, b, c in triples])
    while len(series) > terms:
        polynomial = chebyshev[len(series) - 1]
        share = series.pop() / polynomial[-1]
        series = [a - share * b for a, b in zip(series, polynomial, strict=False)]
    return [float(coefficient) for coefficient in series]


def _series(name: str, terms: int, x: Lanes) -> Lanes:
    """Evaluate by Horner's rule; a long series as its even and odd halves, which can overlap."""
    coefficients = _coefficients(name, terms)
    if terms <= 7:
        return _horner(coefficients, x)
    square = x * x
    return muladd(_horner(coefficients[1::2], square), x, _horner(coefficients[::2], square))


def _horner(coefficients: list[float], x: Lanes) -> Lanes:
    result = real(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = muladd(result, x, coefficient)
    return result


def is_nan(x: Lanes) -> Lanes:
    return ~x.equals(x)


def copysign(size: Lanes, sign: Lanes) -> Lanes:
    return llvm("copysign", size, sign)


def sqrt(x: Lanes) -> Lanes:
    return llvm("sqrt", x)


def _reduce_exp(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return k and r such that exp(x) = 2^k exp(r), with k in the low bits of a float."""
    rounded = muladd(x, 1 / _LN2[0], _ROUNDER)
    whole = rounded - _ROUNDER
    rest = llvm("fma", whole, -_LN2[1], llvm("fma", whole, -_LN2[0], x))
    return rounded, rest


def _expm1_near_zero(x: Lanes) -> Lanes:
    return muladd(x * x, _series("exp", 10, x), x)


def exp_weight(x: Lanes) -> Lanes:
    """Return exp(x) for x <= 0, and 0 for NaN or where it would be slow, near underflow."""
    rounded, rest = _reduce_exp(x)
    factor = where(x > -300, ((rounded.bits() + 1023) << 52).as_real(), 0)
    rest = where(x > -300, rest, 0)
    next_stage()
    return muladd(_expm1_near_zero(rest), factor, factor)


def exp(x: Lanes) -> Lanes:
    rounded, rest = _reduce_exp(lesser(real(710), greater(real(-746), x)))
    next_stage()
    # Two factors, so that overflow and gradual underflow come out by themselves.
    biased = (rounded.bits() + 2046) & 0xFFF
    half = biased >> 1
    return (_expm1_near_zero(rest) + 1) * (half << 52).as_real() * ((biased - half) << 52).as_real()


def expm1(x: Lanes) -> Lanes:
    far = exp(x) - 1
    return where(abs(x) < 0.347, _expm1_near_zero(x), far)


def tanh(x: Lanes) -> Lanes:
    less_one = expm1(-2 * abs(x))
    return copysign(less_one / (less_one + 2), x)


def log_normal_float(x: Lanes, terms: int = 7) -> Lanes:
    """Return log(x) for a positive, finite x that is not subnormal."""
    one, root_half = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
    exponent = (x.bits() + (one - root_half)) >> 52
    excess = (x.bits() - (exponent << 52) + one).as_real() - 1
    power = (exponent | real(2.0**52).bits()).as_real() - (2.0**52 + 1023)
    ratio = excess / (excess + 2)
    next_stage()
    square = ratio * ratio
    reduced = muladd(ratio, muladd(square, _series("log", terms, square), -excess), excess)
    return muladd(power, _LN2[0], reduced)


def log(x: Lanes) -> Lanes:
    def special() -> Lanes:
        value = where(x.equals(0), -math.inf, where(x < 0, math.nan, x))
        return rarely((x > 0) & (x < _LEAST_NORMAL), lambda: libm("log", x), value)

    usual = log_normal_float(x)
    return rarely(~((x >= _LEAST_NORMAL) & (x < math.inf)), special, usual)


def log1p(x: Lanes) -> Lanes:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + where(is_nan(lost), 0, lost)


def log10(x: Lanes) -> Lanes:
    """Powers of ten give whole numbers."""
    value = log(x) * (1 / math.log(10))
    whole = llvm("rint", value)
    return where(abs(value - whole) <= 2.3e-16 * abs(whole), whole, value)


def logistic(x: Lanes) -> Lanes:
    small = exp(-abs(x))
    return where(x < 0, small, 1) / (1 + small)


def power(base: Lanes, exponent: Lanes) -> Lanes:
    """Whole exponents go to the C library, so that 2^k is exact and a base may be negative."""
    product = exponent * log(base)
    special = ~(abs(product) < 32) | llvm("floor", exponent).equals(exponent)
    return rarely(special, lambda: libm("pow", base, exponent), exp(product))


def sin_cos_near_zero(x: Lanes, terms: tuple[int, int] = (6, 7)) -> tuple[Lanes, Lanes]:
    """Return the sine and cosine of an angle within pi/4 of zero."""
    square = x * x
    sine = muladd(x * square, _series("sin", terms[0], square), x)
    return sine, muladd(square, _series("cos", terms[1], square), 1)


def _sin_cos(x: Lanes) -> tuple[Lanes, Lanes]:
    rounded = muladd(x, 1 / _HALF_PI[0], _ROUNDER)
    for part in _HALF_PI:
        x = llvm("fma", rounded - _ROUNDER, -part, x)
    next_stage()
    sine, cosine = sin_cos_near_zero(x)

    def turned(quarters: Lanes) -> Lanes:
        value = where((quarters << 63) < 0, cosine, sine)
        return (value.bits() ^ ((quarters << 62) & _SIGN)).as_real()

    return turned(rounded.bits()), turned(rounded.bits() + 1)


def _unless_huge(name: str, x: Lanes, usual: Lanes) -> Lanes:
    return rarely(abs(x) > _REDUCIBLE, lambda: libm(name, x), usual)


def sin(x: Lanes) -> Lanes:
    return _unless_huge("sin", x, _sin_cos(x)[0])


def cos(x: Lanes) -> Lanes:
    return _unless_huge("cos", x, _sin_cos(x)[1])


def sin_cos(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return both for little more than the cost of one."""
    sine, cosine = _sin_cos(x)
    return _unless_huge("sin", x, sine), _unless_huge("cos", x, cosine)


def tan(x: Lanes) -> Lanes:
    sine, cosine = _sin_cos(x)
    return _unless_huge("tan", x, sine / cosine)


def wrap(x: Lanes) -> Lanes:
    """Return the same angle in (-pi, pi]."""
    turns = muladd(x, 1 / math.tau, _ROUNDER) - _ROUNDER
    wrapped = llvm("fma", turns, -math.tau, x)

    def exactly() -> Lanes:
        rest = libm("remainder", x, real(math.tau))
        return where(rest.equals(-math.pi), math.pi, rest)

    return rarely((abs(x) > _REDUCIBLE) | (abs(wrapped) >= math.pi), exactly, wrapped)


def _first_quadrant(y: Lanes, x: Lanes) -> Lanes:
    """Return atan(y / x) for y, x >= 0, with one division."""
    flat, steep = y <= x * math.tan(math.pi / 8), y > x * math.tan(3 * math.pi / 8)
    # The point is turned back by 0, 45 or 90 degrees. Choosing zero is the cheapest choice.
    ratio = (where(steep, 0, y) - where(flat, 0, x)) / (where(steep, 0, x) + where(flat, 0, y))
    offset = where(flat, 0, math.pi / 4) + where(steep, math.pi / 4, 0)
    next_stage()
    square = ratio * ratio
    return offset + muladd(ratio * square, _series("atan", 11, square), ratio)


def atan(x: Lanes) -> Lanes:
    return copysign(_first_quadrant(abs(x), real(1)), x)


def atan2(y: Lanes, x: Lanes) -> Lanes:
    angle = _first_quadrant(abs(y), abs(x))
    angle = copysign(where(x < 0, math.pi - angle, angle), y)
    size = abs(x) + abs(y)
    return rarely((size < 1e-290) | (size > 1e300), lambda: libm("atan2", y, x), angle)


def asin(x: Lanes) -> Lanes:
    return copysign(_first_quadrant(abs(x), sqrt((1 - x) * (1 + x))), x)


def acos(x: Lanes) -> Lanes:
    angle = _first_quadrant(sqrt((1 - x) * (1 + x)), abs(x))
    return where(x < 0, math.pi - angle, angle)


def hypot(x: Lanes, y: Lanes) -> Lanes:
    square = muladd(x, x, y * y)
    ordinary = (square > 1e-290) & (square < math.inf)
    return rarely(~ordinary, lambda: libm("hypot", x, y), sqrt(square))
