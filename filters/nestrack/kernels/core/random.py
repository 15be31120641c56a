"""Counter-based random numbers: each is a hash of a stream and a position in it.

A stream comes from (seed, row, purpose), and the position is the particle. So any draw can be
made again, in any order, on any thread. The hash is SplitMix64 (Steele, Lea and Flood, 2014).
"""

import math
from collections.abc import Iterator

import numpy as np

from nestrack.kernels.core.jit import piece
from nestrack.kernels.core.maths import log_normal_float, sin_cos_near_zero, sqrt
from nestrack.kernels.core.simd import (
    WIDTH,
    Lanes,
    in_stages,
    lane_numbers,
    muladd,
    next_stage,
    real,
    steps,
    where,
)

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


def _mixed(bits: Lanes) -> Lanes:
    bits = (bits ^ (bits >> 30)) * _FIRST
    bits = (bits ^ (bits >> 27)) * _SECOND
    return bits ^ (bits >> 31)


def _hashes(stream: Lanes, position: Lanes) -> Lanes:
    """Hash WIDTH consecutive positions."""
    return _mixed((stream + position * _GAMMA).broadcast() + lane_numbers() * _GAMMA)


def _one_to_two(mantissa: Lanes) -> Lanes:
    return (mantissa | real(1).bits()).as_real()


def _zero_to_one(bits: Lanes) -> Lanes:
    return _one_to_two(bits >> 12) - (1 - 2.0**-53)


def uniforms_at(stream: Lanes, positions: Lanes) -> Lanes:
    """Return `uniform_at` for a position in each lane."""
    return _zero_to_one(_mixed(stream.broadcast() + positions * _GAMMA))


def uniform_draws(count: Lanes, stream: Lanes, position: Lanes) -> Iterator[tuple[Lanes, Lanes]]:
    """Emit a loop over offsets and their draws from (0, 1)."""
    for at in steps(count):
        yield at, _zero_to_one(_hashes(stream, position + at))


def normal_draws(count: Lanes, stream: Lanes, position: Lanes) -> Iterator[tuple[Lanes, Lanes]]:
    """The same for Box-Muller. `position` is a multiple of 2 WIDTH, and `count` at most BLOCK.

    One hash gives two draws: 40 bits of radius (up to 7.5) and 24 of angle. The series are right
    to 1e-9, which is a hundred times finer than the steps of the angle.
    """
    for at in in_stages(count, 2 * WIDTH):
        bits = _hashes(stream, position + at)
        next_stage()
        log = log_normal_float(_one_to_two((bits >> 24) << 12) - (1 - 2.0**-41), terms=4)
        radius = sqrt(-2 * log)
        next_stage()
        within = _one_to_two((bits << 42) >> 12)
        angle = muladd(within, math.pi / 2, (2.0**-23 - 1.5) * math.pi / 2)
        sine, cosine = sin_cos_near_zero(angle, terms=(4, 4))
        radius = (radius.bits() ^ ((bits >> 23) << 63)).as_real()
        swap = (bits << 41) < 0
        yield at, radius * where(swap, sine, cosine)
        yield at + WIDTH, radius * where(swap, cosine, sine)
