"""What time does to tracks: they move, some die, and new targets join the undetected."""

import math

import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, REAL, STACK, VECTOR, kernel, linked
from nestrack.kernels.core.records import plain
from nestrack.kernels.gaussian.gaussian_sum import SUMMARY_SIZE, augment
from nestrack.kernels.gaussian.programs import BRANCHES, CURVED, VARIABLES, section
from nestrack.kernels.gaussian.unscented import CURABLE, DIRECTION, LOGLIK, predict, prepare
from nestrack.kernels.targets.affine import affine_form, is_affine, map_mean, slopes_of
from nestrack.kernels.targets.linear_maps import (
    NOISE,
    Noise,
    linked_mapped_roots,
    linked_noise_over,
)
from nestrack.kernels.targets.tracks import (
    DETECTION,
    EXISTENCE,
    FAINTEST,
    FIELDS,
    IN_SIGHT,
    MILD,
    TRACKS,
    Tracks,
    copy_gaussian,
    first_of,
    is_finite,
    linked_merge,
    linked_refine,
    put,
    room_for,
)

Lives = tuple[float, float, float, float]
"""The chance of surviving, the expected births, and the chances of being in sight afterwards if in
sight before and if hidden before."""
Motion = tuple[Ints, Noise, Reals, Lives, Reals, Reals, int, float]
"""The program of a move and its `Noise`, a row of scalars for each move to take, the `Lives`, the
weights and Gaussians of a new target, and the undetected's limit of Gaussians and fineness."""
MOTION = plain(INTS, NOISE, MATRIX, plain(*[REAL] * 4), VECTOR, STACK, INT, REAL)


@kernel(TRACKS, INTS, NOISE, VECTOR)
def _move_affinely(tracks: Tracks, program: Ints, noise: Noise, scalars: Reals) -> Tracks:
    table, starts, weights, gaussians = tracks
    size, form = gaussians.shape[2], affine_form(program, scalars)
    if len(noise[0]):
        added = linked_noise_over(noise, scalars, gaussians, size)[0]
    else:
        added = np.empty((size, size, 1))
        added.fill(0.0)
        for i in range(size):
            for draw in range(1 + size, 1 + program[VARIABLES]):
                for j in range(i, size if form[i, draw] else i):
                    added[i, j, 0] += form[i, draw] * form[j, draw]
    roots = linked_mapped_roots(slopes_of(form, size, size, False), gaussians, added)
    moved = np.empty(gaussians.shape)
    for i in range(len(moved)):
        map_mean(form, gaussians[i], moved[i, 0])
        for at in range(np.uint64(size * size)):
            moved[i].flat[np.uint64(size) + at] = roots[i].flat[at]
    return table, starts, weights, moved


@kernel(TRACKS, INTS, VECTOR, INTS, INT, INT)
def _move(
    tracks: Tracks, program: Ints, scalars: Reals, kinds: Ints, most: int, most_undetected: int
) -> Tracks:
    """Move every sum. One that the equations can't move is left with no existence."""
    table, starts, weights, gaussians = tracks
    size, variables, curved = len(kinds), program[VARIABLES], len(section(program, CURVED))
    widest = max(most, most_undetected)
    out = room_for(len(table), len(table) * max(most, 1) + widest, size)
    w = prepare(program, scalars)
    prior, report = np.empty((2 + variables, variables)), np.empty(DIRECTION + curved)
    moved, summary = np.empty((widest, size + 1, size)), np.empty(SUMMARY_SIZE)
    for track in range(len(table)):
        start, end = starts[track], starts[track + 1]
        limit, simple = most if track else most_undetected, program[BRANCHES] == 1
        for i in range(start, end):
            if simple:
                augment(gaussians[i], size, prior)
                predict(w, prior, 0, moved[i - start], report)
                is_nonlinear = limit > 1 and weights[i] * report[CURABLE] > MILD
                simple = report[LOGLIK] > -math.inf and not is_nonlinear
        shares, results = weights[start:end], moved
        if not simple and end > start:
            summary.fill(0.0)
            shares, results = linked_refine(
                program, scalars, kinds, limit, 1.0, shares, gaussians[start:end], summary
            )
        put(out, track, table[track], shares, results, kinds)
    return first_of(out, len(table))


_linked_affinely, _linked_move = linked(_move_affinely, TRACKS), linked(_move, TRACKS)


@kernel(TRACKS, MOTION, INTS, INT)
def advance(tracks: Tracks, motion: Motion, kinds: Ints, most: int) -> Tracks:
    program, noise, moves, lives, born_weights, born, most_undetected, fineness = motion
    survival, births, stays, returns = lives
    for number in range(len(moves)):
        if len(noise[0]) or is_affine(program, kinds):
            tracks = _linked_affinely(tracks, program, noise, moves[number])
        else:
            tracks = _linked_move(tracks, program, moves[number], kinds, most, most_undetected)
    table, starts, weights, gaussians = tracks
    size, old, fields = len(kinds), starts[1], np.empty(FIELDS)
    out = room_for(len(table), len(weights) + len(born), size)
    shares, mixed = np.empty(old + len(born)), np.empty((old + len(born), size + 1, size))
    left = survival * table[0, EXISTENCE]
    for i in range(len(shares)):
        shares[i] = left * weights[i] if i < old else births * born_weights[i - old]
        copy_gaussian(gaussians[i] if i < old else born[i - old], mixed[i])
        shares[i] = shares[i] if is_finite(mixed[i]) else 0.0
    if births:
        linked_merge(shares, mixed, kinds, most_undetected, fineness)
    fields.fill(0.0)
    fields[EXISTENCE], fields[DETECTION], fields[IN_SIGHT] = left + births, -1.0, 1.0
    put(out, 0, fields, shares, mixed, kinds)
    count = 1
    for track in range(1, len(table)):
        for field in range(FIELDS):
            fields[field] = table[track, field]
        fields[EXISTENCE], fields[DETECTION] = survival * fields[EXISTENCE], -1.0
        fields[IN_SIGHT] = returns + (stays - returns) * fields[IN_SIGHT]
        start, end = starts[track], starts[track + 1]
        put(out, count, fields, weights[start:end], gaussians[start:end], kinds)
        count += out[0][count, EXISTENCE] > FAINTEST
    return first_of(out, count)
