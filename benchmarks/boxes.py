"""The built-in `boxes` on a real detector's boxes and on simulated motion, beside its peers.

FOLDER holds MOTChallenge's NAME.det.txt.gz and NAME.gt.txt.gz. The peers, with their defaults, run
if the package `trackers` 2.6 is installed.
"""

import argparse
import functools
import importlib.util
import itertools
import operator
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.crowds.cameras import Sequence, players, traffic
from nestrack import Tracker
from nestrack.recordings.box_scores import best_pairs, overlaps_by_frame, score_boxes, scored

# Frames a second, the image's size, and frames.
CHOSEN_ON = {
    "TUD-Campus": (25, 640, 480, 71),
    "MOT17-02": (30, 1920, 1080, 600),
    "MOT17-05": (14, 640, 480, 837),
    "MOT17-10": (30, 1920, 1080, 654),
    "MOT17-11": (30, 1920, 1080, 900),
}
HELD_OUT = {
    "TUD-Stadtmitte": (25, 640, 480, 179),
    "Venice-2": (30, 1920, 1080, 600),
    "MOT17-04": (30, 1920, 1080, 1050),
    "MOT17-09": (30, 1920, 1080, 525),
    "MOT17-13": (25, 1920, 1080, 750),
}
NAMES = ("left", "top", "width", "height", "score")
Step = Callable[[int, np.ndarray], Any]
"""From a frame's number and its lines to the tracker's own result."""


def read(folder: Path, facts: dict[str, Any]) -> list[Sequence]:
    def table(name: str, kind: str) -> np.ndarray:
        return np.loadtxt(folder / f"{name}.{kind}.txt.gz", delimiter=",")

    return [Sequence(*own, table(name, "det"), table(name, "gt")) for name, own in facts.items()]


def tracker_for(sequence: Sequence) -> Tracker:
    return Tracker("boxes", params={"image_width": sequence.width, "image_height": sequence.height})


def ours(sequence: Sequence, tracker: Tracker | None = None) -> Step:
    tracker = tracker or tracker_for(sequence)

    def step(frame: int, lines: np.ndarray) -> Any:
        detections = dict(zip(NAMES, lines.T[2:], strict=False))
        return tracker.update({"t": frame / sequence.fps, "detections": detections})

    return step


def peer(kind: str, sequence: Sequence) -> Step:
    import supervision
    import trackers

    tracker = getattr(trackers, kind)(frame_rate=sequence.fps)

    def step(_: int, lines: np.ndarray) -> Any:
        corners = np.hstack([lines[:, 2:4], lines[:, 2:4] + lines[:, 4:6]])
        return tracker.update(supervision.Detections(xyxy=corners, confidence=lines[:, 6]))

    return step


def as_table(results: Iterable[Any]) -> np.ndarray:
    """Return each box's frame, id, left, top, width and height; and ours, their four sds."""
    lines = []
    for frame, result in enumerate(results, 1):
        if isinstance(result, dict):
            for track in result["tracks"]:
                (x, y, w, h), sds = ([track[key][k] for k in "xywh"] for key in ("mean", "std"))
                lines.append([frame, track["id"], x - w / 2, y - h / 2, w, h, *sds])
        else:
            pairs = zip(result.tracker_id, result.xyxy, strict=True)
            lines += [[frame, id, *x[:2], *(x[2:] - x[:2])] for id, x in pairs if id >= 0]
    return np.array(lines)


def in_bands(truth: np.ndarray, tracks: np.ndarray) -> list[np.ndarray]:
    """Tell for each matched box whether its 95% bands hold the true centre and size."""
    (truth, tracks), inside = scored(truth, tracks), []
    for own, found, overlap in overlaps_by_frame(truth, tracks):
        i, j = best_pairs(overlap * (overlap >= 0.5))
        errors = tracks[found[j], 2:6] - truth[own[i], 2:6]
        errors[:, :2] += errors[:, 2:] / 2
        inside.append(abs(errors) <= 1.96 * tracks[found[j], 6:])
    return inside


def accuracy(groups: dict[str, list[Sequence]], peers: dict[str, Any]) -> None:
    """Print each group's pooled scores, and if there are two, those of both."""
    tables: dict[str, dict[str, list[tuple[np.ndarray, np.ndarray]]]] = {}
    for group, sequences in groups.items():
        for sequence in sequences:
            frames, tracker = list(enumerate(sequence.by_frame(), 1)), tracker_for(sequence)
            with tracker.smoother() as smoother:
                steps = {"nestrack": ours(sequence, tracker)}
                steps |= {name: start(sequence) for name, start in peers.items()}
                found = {name: as_table(step(*x) for x in frames) for name, step in steps.items()}
                found["smoothed"] = as_table(smoother.estimates())
            for name in [group, *["all ten"] * (len(groups) == 2)]:
                for label, table in found.items():
                    tables.setdefault(name, {}).setdefault(label, []).append(
                        (sequence.truth, table)
                    )
    for group, by_label in tables.items():
        for label, pairs in by_label.items():
            score = functools.reduce(operator.add, (score_boxes(*pair) for pair in pairs))
            line = f"{group:30}{label:11}{score.lines()[1]}, {score.switches} switches"
            if label not in peers:
                inside = np.concatenate([x for pair in pairs for x in in_bands(*pair)])
                line += f", coverage {inside.mean():.2f}"
            print(line, flush=True)


def speed(sequences: list[Sequence], starts: dict[str, Any]) -> dict[str, float]:
    """Return frames a second of CPU time. The trackers take turns, and no result is kept."""
    seconds = dict.fromkeys(starts, 0.0)
    for sequence in sequences:
        frames = list(enumerate(sequence.by_frame(), 1))
        steps = {name: start(sequence) for name, start in starts.items()}
        # The first two frames build the tapes, and are not timed.
        for first, last in itertools.pairwise([0, *range(2, len(frames), 100), len(frames)]):
            for name, step in steps.items():
                began = time.process_time()
                for frame in frames[first:last]:
                    step(*frame)
                seconds[name] += (time.process_time() - began) * (first > 0)
    return {name: sum(x.frames - 2 for x in sequences) / took for name, took in seconds.items()}


def tiled(sequence: Sequence, side: int) -> Sequence:
    """Return the first frames of so many copies each way, in one large image."""
    lines, size = sequence.detections[sequence.detections[:, 0] <= 60], sequence[1:3]
    copies = [lines.copy() for _ in range(side**2)]
    for number, copy in enumerate(copies):
        copy[:, 2:4] += np.multiply(divmod(number, side), size)
    width, height = np.multiply(side, size).tolist()
    return Sequence(sequence.fps, width, height, 60, np.concatenate(copies), sequence.truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help="of real, rates, motion, speed and growth")
    args = parser.parse_args()
    parts = args.parts or ("real", "rates", "motion", "speed", "growth")
    chosen_on, held_out = read(args.folder, CHOSEN_ON), read(args.folder, HELD_OUT)
    kinds = {"ByteTrack": "ByteTrackTracker", "OC-SORT": "OCSORTTracker"}
    peers = {name: functools.partial(peer, kind) for name, kind in kinds.items()}
    peers = peers if importlib.util.find_spec("trackers") else {}
    if "real" in parts:
        accuracy({"chosen on": chosen_on, "held out": held_out}, peers)
    for step in (3, 10) if "rates" in parts else ():
        accuracy({f"held out, 1 frame in {step}": [x.thinned(step) for x in held_out]}, peers)
    for scene in (players, traffic) if "motion" in parts else ():
        accuracy({scene.__name__: [scene(seed) for seed in (1, 2, 3)]}, peers)
    if "speed" in parts:
        for name, rate in speed(chosen_on + held_out, {"nestrack": ours} | peers).items():
            print(f"{name}: {rate:,.0f} frames a second")
    for side in (1, 3, 10) if "growth" in parts else ():
        large = tiled(held_out[2], side)
        boxes, rate = len(large.detections) / large.frames, speed([large], {"": ours})[""]
        print(f"{boxes:,.0f} boxes a frame: {1e6 / rate / boxes:.1f} µs a box")


if __name__ == "__main__":
    main()
