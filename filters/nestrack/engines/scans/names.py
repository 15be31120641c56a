"""What replies call the tracks: their ids and their classes.

The filter labels a track by its first detection. It gets an id when it is first reported.
"""

import math
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.targets.tracks import CLASS, DETECTION, FIELDS, LABEL
from nestrack.model import Model

# What a late scan may shift a track by, squared and in sds per column, for it to keep its id.
_SAME_TRACK = 9.0
_SPARE = 64


class TrackNames:
    """Its methods take rows as `summarise_tracks` gives them."""

    def __init__(self, model: Model, params: Mapping[str, float]) -> None:
        self._model, self.params = model, params
        self.ids: dict[float, int] = {}
        """By label."""
        self.classes: dict[float, str | int] = {}
        """By code."""
        self.next_id = 1

    def number(self, rows: Reals) -> None:
        """Give an id to each track that has none."""
        ids = self.ids
        for label in rows[:, LABEL].tolist():
            if label not in ids:
                ids[label], self.next_id = self.next_id, self.next_id + 1

    def describe(
        self, rows: Reals, extras: Sequence[Mapping[str, Any]] = ()
    ) -> list[dict[str, Any]]:
        """Return tracks that have ids as a reply has them, in order of id."""
        ids, states, size = self.ids, self._model.states, len(self._model.columns)
        if self._model.spec.bounds:
            self._model.bounds.confine(rows[:, FIELDS + 1 : FIELDS + 1 + size], self.params)
        fields, columns = rows[:, : DETECTION + 1].T.tolist(), rows[:, FIELDS + 1 :].T.tolist()
        # Filling copies takes half the time of `dict(zip(...))`, which shows with many tracks.
        blank: dict[str, Any] = dict.fromkeys(states)
        means, stds = [blank.copy() for _ in fields[0]], [blank.copy() for _ in fields[0]]
        for at, state in enumerate(states):
            for mean, std, a, b in zip(means, stds, columns[at], columns[at + size]):  # noqa: B905
                mean[state] = a
                std[state] = b
        tracks = [
            {
                "id": ids[label],
                "existence": existence,
                "mean": mean,
                "std": std,
                "detection": int(place) if place >= 0 else None,
            }
            for existence, label, place, mean, std in zip(*fields, means, stds)  # noqa: B905
        ]
        for track, code in zip(tracks, rows[:, CLASS].tolist() if self.classes else ()):  # noqa: B905
            if code in self.classes:
                track["class"] = self.classes[code]
        for track, extra in zip(tracks, extras):  # noqa: B905
            track |= extra
        return sorted(tracks, key=itemgetter("id"))

    def hand_over(self, earlier: Reals, rows: Reals) -> None:
        """Keep the ids of tracks that now begin at a late detection, and so have another label."""
        columns = self._model.columns
        gone = earlier[~np.isin(earlier[:, LABEL], rows[:, LABEL])]
        means = slice(FIELDS + 1, FIELDS + 1 + len(columns))
        angles = [column in self._model.angles for column in columns]
        for row in rows if len(gone) else ():
            if row[LABEL] not in self.ids and len(gone):
                gaps = gone[:, means] - row[means]
                gaps = np.where(angles, (gaps + math.pi) % math.tau - math.pi, gaps)
                spreads = np.hypot(gone[:, means.stop :], row[means.stop :]) + 1e-300
                squares = (np.minimum(abs(gaps), 1e3 * spreads) / spreads) ** 2
                nearest = squares.sum(axis=1).argmin()
                if squares[nearest].max() < _SAME_TRACK and gone[nearest, LABEL] in self.ids:
                    self.ids[float(row[LABEL])] = self.ids.pop(gone[nearest, LABEL])
                    gone = np.delete(gone, nearest, axis=0)

    def forget_others(self, table: Reals) -> None:
        """Now and then, keep only the ids and classes of the tracks in a table."""
        if len(self.ids) > 2 * len(table) + _SPARE:
            self.ids = {x: self.ids[x] for x in table[:, LABEL].tolist() if x in self.ids}
        if len(self.classes) > 6 * len(table) + 16 * _SPARE:
            codes = table[:, CLASS::2].ravel().tolist()
            self.classes = {x: self.classes[x] for x in codes if x in self.classes}
