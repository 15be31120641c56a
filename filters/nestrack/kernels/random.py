"""Counter-based random numbers: each is a hash of a stream and a position in it.

A stream comes from (seed, row, purpose), and the position is the particle. So any draw can be
made again, in any order, on any thread. The hash is SplitMix64 (Steele, Lea and Flood, 2014).
"""

import math

import numpy as np

from nestrack.kernels.jit import piece
from nestrack.kernels.lanes import WIDTH, Lanes, Memory, lane_numbers, real, steps, where
from nestrack.kernels.maths import log_normal_float, sin_cos_near_zero, sqrt

_GAMMA = 0x9E3779B97F4A7C15
_FIRST, _SECOND = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB


@piece
def _hash(start: int, position: int) -> np.uint64:
    bits = np.uint64(start) + np.uint64(position) * np.uint64(_GAMMA)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(_FIRST)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(_SECOND)
    return bits ^ (bits >> np.uint64(31))


@piece
def substream(key: int, purpose: int) -> int:
    """Return a stream unrelated to that of any other key or purpose, however near."""
    return np.int64(_hash(np.int64(_hash(0, key)), purpose))  # type: ignore[arg-type,return-value]


@piece
def uniform_at(stream: int, position: int) -> float:
    """Return one draw from the open interval (0, 1)."""
    return float((np.int64(_hash(stream, position) >> np.uint64(12)) + 0.5) * 2.0**-52)


def _hashes(stream: Lanes, position: Lanes) -> Lanes:
    bits = (stream + position * _GAMMA).broadcast() + lane_numbers() * _GAMMA
    bits = (bits ^ (bits >> 30)) * _FIRST
    bits = (bits ^ (bits >> 27)) * _SECOND
    return bits ^ (bits >> 31)


def _one_to_two(mantissa: Lanes) -> Lanes:
    return (mantissa | real(1).bits()).as_real()


def fill_uniform(out: Memory, count: Lanes, stream: Lanes, position: Lanes) -> None:
    for at in steps(count):
        out[at] = _one_to_two(_hashes(stream, position + at) >> 12) - (1 - 2.0**-53)


def fill_normal(out: Memory, count: Lanes, stream: Lanes, position: Lanes) -> None:
    """Box-Muller. One hash gives two draws: 40 bits of radius (up to 7.5) and 24 of angle."""
    for at in steps(count, 2 * WIDTH):
        bits = _hashes(stream, position + at)
        out[at] = log_normal_float(_one_to_two((bits >> 24) << 12) - (1 - 2.0**-41))
        out[at + WIDTH] = bits.as_real()
    # Two short loops overlap better in the CPU than one long one.
    for at in steps(count, 2 * WIDTH):
        radius, bits = sqrt(-2 * out[at]), out[at + WIDTH].bits()
        within = _one_to_two((bits << 42) >> 12) - (1.5 - 2.0**-23)
        sine, cosine = sin_cos_near_zero(within * (math.pi / 2))
        radius = (radius.bits() ^ ((bits >> 23) << 63)).as_real()
        swap = (bits << 41) < 0
        out[at] = radius * where(swap, sine, cosine)
        out[at + WIDTH] = radius * where(swap, cosine, sine)


def python_uniform(key: int) -> float:
    """Return one draw from [0, 1) without the cost of calling a kernel."""
    bits = key * _GAMMA % 2**64
    for shift, factor in ((30, _FIRST), (27, _SECOND)):
        bits = (bits ^ bits >> shift) * factor % 2**64
    return (bits >> 11) * 2.0**-53
