"""Score tracks of boxes as MOTChallenge does: HOTA, IDF1 and MOTA.

The measures are those of Luiten et al. (2021), Ristani et al. (2016), and Bernardin and
Stiefelhagen (2008). A table has a line for each box: frame, id, left, top, width and height. The
truth may go on with a flag that is 0 for a box to leave out, and then a class and a visibility.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from nestrack.files.mot import MotColumns
from nestrack.files.rows import NumberedRow
from nestrack.kernels.core.arrays import Ints, Reals

_FRAME, _ID, _BOX, _FLAG, _CLASS = 0, 1, slice(2, 6), 6, 7
_WITH_CLASSES, _PEDESTRIAN, _LAST_CLASS = 9, 1, 13
# A person on a vehicle, a static person, a distractor and a reflection.
_DISTRACTORS = (2, 7, 8, 12)
# The overlap at which boxes match for IDF1 and MOTA, and those over which HOTA is averaged.
_MATCH, _LEVELS = 0.5, np.arange(1, 20) / 20


@dataclass
class BoxScore:
    """Counts, which add up over sequences. The measures are percentages."""

    true_boxes: int
    boxes: int
    hits: int
    switches: int
    identified: int
    """The hits under the best one-to-one pairing of ids."""
    hits_by_level: Reals
    association_by_level: Reals

    def __add__(self, other: "BoxScore") -> "BoxScore":
        return BoxScore(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def hota(self) -> float:
        union = np.maximum(self.true_boxes + self.boxes - self.hits_by_level, 1)
        return 100 * float(np.sqrt(self.association_by_level / union).mean())

    @property
    def idf1(self) -> float:
        return 200 * self.identified / max(self.true_boxes + self.boxes, 1)

    @property
    def mota(self) -> float:
        return 100 * (2 * self.hits - self.boxes - self.switches) / max(self.true_boxes, 1)

    def lines(self) -> list[str]:
        missed, false = self.true_boxes - self.hits, self.boxes - self.hits
        return [
            f"Against {self.true_boxes:,} true boxes:",
            f"  HOTA {self.hota:.1f}, IDF1 {self.idf1:.1f}, MOTA {self.mota:.1f}",
            f"  {missed:,} missed and {false:,} false; identity switches: {self.switches:,}",
        ]


def score_boxes(truth: Reals, tracks: Reals) -> BoxScore:
    """Score one sequence. No id may have two boxes in a frame."""
    truth, tracks = (x[:, :6].copy() for x in scored(truth, tracks))
    for table in (truth, tracks):
        table[:, _ID] = np.unique(table[:, _ID], return_inverse=True)[1]
    true_lengths, lengths = (np.bincount(x[:, _ID].astype(int)) for x in (truth, tracks))
    frames = [
        (truth[own, _ID].astype(int), tracks[found, _ID].astype(int), overlap)
        for own, found, overlap in overlaps_by_frame(truth, tracks)
    ]

    shared, soft = np.zeros((2, len(true_lengths), len(lengths)))
    last, held = np.full((2, len(true_lengths)), -1)
    hits = switches = 0
    for targets, ids, overlap in frames:
        both, matches = np.ix_(targets, ids), overlap >= _MATCH
        shared[both] += matches
        rivals = overlap.sum(axis=0) + overlap.sum(axis=1)[:, None] - overlap
        soft[both] += overlap / np.maximum(rivals, 1e-12)
        # A pair of the previous frame holds if it can.
        i, j = best_pairs((overlap + 1000 * (held[targets, None] == ids)) * matches)
        targets, ids, hits = targets[i], ids[j], hits + len(i)
        switches += int(((last[targets] >= 0) & (last[targets] != ids)).sum())
        held[:] = -1
        last[targets] = held[targets] = ids

    either = true_lengths[:, None] + lengths
    alignment, paired = soft / (either - soft), [np.empty((0, 2))]
    for targets, ids, overlap in frames:
        i, j = best_pairs(alignment[np.ix_(targets, ids)] * overlap)
        paired.append(np.column_stack([targets[i] * len(lengths) + ids[j], overlap[i, j]]))
    pairs, overlaps = np.concatenate(paired).T
    by_level = np.zeros((2, len(_LEVELS)))
    for number, level in enumerate(_LEVELS):
        places, counts = np.unique(pairs[overlaps >= level - 1e-12].astype(int), return_counts=True)
        by_level[:, number] = counts.sum(), (counts**2 / (either.flat[places] - counts)).sum()
    identified = int(shared[best_pairs(shared)].sum())
    return BoxScore(len(truth), len(tracks), hits, switches, identified, *by_level)


def scored(truth: Reals, tracks: Reals) -> tuple[Reals, Reals]:
    """Return the boxes that count.

    If the truth has MOTChallenge's classes, only pedestrians do, and a track on a distractor is
    forgiven. Files from before 2016 have ten columns, and no classes.
    """
    counts = truth[:, _FLAG] != 0 if truth.shape[1] > _FLAG else np.ones(len(truth), bool)
    classes = truth[:, _CLASS] if truth.shape[1] == _WITH_CLASSES else np.zeros(1)
    if not ((classes >= _PEDESTRIAN) & (classes <= _LAST_CLASS)).all():
        return truth[counts], tracks
    kept = np.ones(len(tracks), bool)
    for own, found, overlap in overlaps_by_frame(truth, tracks):
        i, j = best_pairs(overlap * (overlap >= _MATCH))
        kept[found[j[np.isin(classes[own[i]], _DISTRACTORS)]]] = False
    return truth[counts & (classes == _PEDESTRIAN)], tracks[kept]


def overlaps_by_frame(truth: Reals, tracks: Reals) -> Iterator[tuple[Ints, Ints, Reals]]:
    """For each frame that both have, yield their lines and each pair's intersection over union."""
    frames, parts = np.intersect1d(truth[:, _FRAME], tracks[:, _FRAME]), []
    for table in (truth, tracks):
        order = np.argsort(table[:, _FRAME], kind="stable")
        ends = (np.searchsorted(table[order, _FRAME], frames, side) for side in ("left", "right"))
        parts.append([order[start:end] for start, end in zip(*ends, strict=True)])
    for own, found in zip(*parts, strict=True):
        a, b = truth[own, None, _BOX], tracks[None, found, _BOX]
        far = np.minimum(a[..., :2] + a[..., 2:], b[..., :2] + b[..., 2:])
        sides = np.maximum(far - np.maximum(a[..., :2], b[..., :2]), 0)
        both = sides[..., 0] * sides[..., 1]
        union = a[..., 2] * a[..., 3] + b[..., 2] * b[..., 3] - both
        yield own, found, both / np.maximum(union, 1e-12)


def best_pairs(gains: Any) -> tuple[Ints, Ints]:
    """Return the rows and columns of the pairing with the greatest total, each gain above 0."""
    from scipy.optimize import linear_sum_assignment  # SciPy is slow to import.

    rows, columns = linear_sum_assignment(gains, maximize=True)
    kept = gains[rows, columns] > 0
    return rows[kept], columns[kept]


class BoxScoring:
    """Scores the last estimate of each frame against a file of MOTChallenge's."""

    def __init__(self, truth: Iterable[NumberedRow], fps: float) -> None:
        self._truth, self._fps = np.array([line["box"] for _, line in truth]), fps
        self._columns = MotColumns(fps)
        self._tracks: dict[int, Reals] = {}
        self._shown: dict[int, list[dict[str, float]]] = {}
        for frame, _, left, top, w, h in scored(self._truth, np.empty((0, 6)))[0][:, :6].tolist():
            state = {"x": left + w / 2, "y": top + h / 2, "w": w, "h": h}
            self._shown.setdefault(round(frame), []).append(state)

    def add(self, estimate: Mapping[str, Any], own_truth: object) -> list[dict[str, float]]:
        """Take the next estimate, and return the true targets at its time."""
        frame, lines = round(estimate["t"] * self._fps), self._columns.lines(estimate)
        self._tracks[frame] = np.array([line[:6] for line in lines], float).reshape(-1, 6)
        return self._shown.get(frame, [])

    def finish(self) -> list[str]:
        """Return the result as lines of text, or none if no frame had a truth."""
        if self._shown.keys().isdisjoint(self._tracks):
            return []
        return score_boxes(self._truth, np.concatenate([*self._tracks.values()])).lines()
