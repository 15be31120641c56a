"""Simulated boxes that move unlike pedestrians, and a detector that fails as real ones do.

Tables are laid out as MOTChallenge's files: frame, id, left, top, width, height, and a score or 1.
"""

from typing import NamedTuple

import numpy as np

WIDTH, HEIGHT = 1920, 1080


class Sequence(NamedTuple):
    fps: float
    width: int
    height: int
    frames: int
    detections: np.ndarray
    truth: np.ndarray

    def thinned(self, step: int) -> "Sequence":
        """Keep one frame in so many."""
        tables = [x[(x[:, 0] - 1) % step == 0] for x in (self.detections, self.truth)]
        for table in tables:
            table[:, 0] = (table[:, 0] - 1) // step + 1
        return Sequence(self.fps / step, self.width, self.height, -(-self.frames // step), *tables)

    def by_frame(self) -> list[np.ndarray]:
        lines = self.detections[np.argsort(self.detections[:, 0], kind="stable")]
        return np.split(lines, np.searchsorted(lines[:, 0], np.arange(2, self.frames + 1)))


def players(seed: int, frames: int = 400, fps: float = 25) -> Sequence:
    """Sixteen who sprint and turn, at about 1.5 heights a second, under a camera that pans."""
    rng, dt, boxes = np.random.default_rng(seed), 1 / fps, []
    reach, heights = np.array([450, 220]), rng.uniform(90, 150, 16)
    places, speeds = rng.normal(0, reach, (16, 2)), np.zeros((16, 2))
    for frame in range(frames):
        kicks = rng.normal(0, np.sqrt(2 * dt), (16, 2)) * heights[:, None] * [1.5, 0.7]
        speeds += kicks - dt * (speeds + 0.15 * places)
        places = places + dt * speeds
        centre = WIDTH / 2 + 250 * np.sin(0.7 * frame * dt), HEIGHT / 2
        boxes.append(np.column_stack([places + centre, 0.4 * heights, heights]))
    return _detected(np.array(boxes), fps, rng)


def traffic(seed: int, frames: int = 400, fps: float = 25) -> Sequence:
    """Cars on two roads that cross, seen from above, at 2 to 6 heights a second."""
    rng, count = np.random.default_rng(seed), 60
    times = np.arange(frames)[:, None] / fps - rng.uniform(-3, frames / fps + 3, count)
    lanes, across = rng.choice([-2, -1, 1, 2], count), rng.random(count) < 0.5
    travel = times + 0.4 * np.sin(0.6 * times + rng.uniform(0, 7, count))
    along, side = np.sign(lanes) * 60 * rng.uniform(2, 6, count) * travel, 60 * lanes + 0 * times
    x, y = np.where(across, along, side) + WIDTH / 2, np.where(across, side, along) + HEIGHT / 2
    sizes = np.where(across[:, None], [110, 50], [50, 110]) * rng.uniform(0.8, 1.2, (count, 1))
    return _detected(np.dstack([x, y, np.broadcast_to(sizes, (frames, count, 2))]), fps, rng)


def _detected(boxes: np.ndarray, fps: float, rng: np.random.Generator) -> Sequence:
    """`boxes` are (frames, targets, 4): centres and sizes. A box that a lower one covers fades."""
    truth, found, errors = [], [], np.zeros(boxes.shape[1:])
    for frame, own in enumerate(boxes, 1):
        errors = 0.8 * errors + 0.6 * rng.normal(0, 0.025, own.shape)
        ids = np.flatnonzero((abs(own[:, :2] / [WIDTH, HEIGHT] - 0.5) < 0.5).all(axis=1))
        low, size = own[ids, :2] - own[ids, 2:] / 2, own[ids, 2:]
        high, ones = low + size, np.ones(len(ids))
        shared = (np.minimum(high[:, None], high) - np.maximum(low[:, None], low)).clip(0).prod(-1)
        covered = (shared * (high[:, 1] > high[:, 1, None])).max(axis=1, initial=0) / size.prod(1)
        truth.append(np.column_stack([frame * ones, ids + 1, low, size, ones]))
        seen = own[ids] + errors[ids] * size[:, [0, 1, 0, 1]] * (1 + 2 * covered[:, None])
        scores = (rng.normal(0.87, 0.05, len(ids)) - 0.7 * covered).clip(0.1, 1)
        lines = np.column_stack([seen[:, :2] - seen[:, 2:] / 2, seen[:, 2:], scores])
        lines = lines[rng.random(len(ids)) < np.where(covered < 0.6, 0.97, 0.1)]
        false = rng.uniform(
            [0, 0, 30, 50, 0.1], [WIDTH, HEIGHT, 120, 160, 0.6], (rng.poisson(1), 5)
        )
        found += [[frame, -1, *line] for line in (*lines, *false)]
    return Sequence(fps, WIDTH, HEIGHT, len(boxes), np.array(found), np.concatenate(truth))
