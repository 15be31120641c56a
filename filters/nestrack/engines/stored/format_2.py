"""Restate the targets and fleets of snapshot format 2 in format 3.

Format 2 has no rival explanations, so a converted target begins with none. It keeps its belief, its
learned parameters, its diagnostics, and the rows that a late one may precede.
"""

import base64
from typing import Any

import numpy as np

from nestrack.control.layout import Layout
from nestrack.engines.base import Stored
from nestrack.engines.stored.records import in_sections
from nestrack.engines.stored.schema import Sections
from nestrack.kernels.core.arrays import Reals
from nestrack.settings import Settings

Json = dict[str, Any]
_SCORES = [
    "count",
    "set_aside",
    "lost",
    "weight",
    "weight_squares",
    "sum",
    "squares",
    "fourths",
    "products",
    "last",
]
# A fleet's record began with these. Then came the Gaussian, the held inputs, and for each sensor
# first 4 numbers, then 3, and then its scores.
_RECORD = [
    "elsewhere",
    "rows",
    "clock",
    "pace",
    "-",
    "-",
    "weighed",
    "nonlinearity",
    "wait",
    "next_trial",
]


def _array(stored: Any) -> Reals:
    shape, text = stored
    return np.frombuffer(base64.b64decode(text), "<f8").astype(np.float64).reshape(shape)


def _scores(sums: Reals) -> dict[str, Reals]:
    """`sums` is (records, sensors, 10)."""
    named = {f"scores.{name}": sums[:, :, at] for at, name in enumerate(_SCORES)}
    return named | {"scores.adapted_squares": named["scores.squares"]}


class _Converter:
    def __init__(self, layout: Layout, settings: Settings, beliefs: list[list[Reals]]) -> None:
        self._layout, self._settings, self._beliefs = layout, settings, beliefs
        self.records: list[dict[str, Reals]] = []
        self.others: list[Reals] = []

    def moment(self, old: Json) -> Json:
        model = self._layout.model
        if not old["held"].keys() <= model.inputs.keys():
            raise ValueError("its held inputs don't fit its model")
        carried = [
            *map(old["held"].get, model.inputs),
            *[float(old.get("reported", 0))] * len(model.restarts),
        ]
        return {
            "belief": old["belief"],
            "t": old["t"],
            "carried": carried + [old["t"]] * len(model.timed),
        }

    def row(self, old: Json, as_given: bool = False) -> Json:
        kept = ("index", "t", "values", "truth", "params")
        given = sum(self._layout.stepper.bits.get(name, 0) for name in old["values"])
        if as_given:
            return {name: old.get(name) for name in kept} | {"observed": given}
        rest = {k: x for k, x in old.items() if k not in ("shifts", "detections")}
        return rest | {"wild": given & ~old["observed"]}

    def state(self, old: Json, now: Json, rows: int, segments: list[Json], has_lag: bool) -> Json:
        """Return the state at a moment of a supervisor's, after so many rows."""
        layout, moment, monitor = self._layout, self.moment(now), old["monitor"]
        choice, flat = old.get("selection") or {}, None
        is_sampled = now["belief"] is not None and choice and self._beliefs[now["belief"]][0][0]
        if layout.gaussian and now["belief"] is not None and not is_sampled:
            flat = layout.gaussian.flattened(
                layout.stepper.filter.rebuild(self._beliefs[now["belief"]])
            )
        started = now["belief"] is not None
        record = {
            "rows": [rows], "pace": [old["pace"]], "clock": [now["t"] if started else np.nan],
            "elsewhere": [layout.gaussian is None or (started and flat is None)],
            "weighed": [choice.get("rows", 0)], "nonlinearity": [choice.get("strain", 0)],
            "wait": [choice.get("wait", 1)], "next_trial": [choice.get("next_trial", 0)],
            "carried": moment["carried"],
            "gaussian": layout.blank[layout.flat] if flat is None else flat,
        }  # fmt: skip
        sums = (
            _array(old["scores"])
            if old.get("scores")
            else np.zeros((len(layout.model.observations), 10))
        )
        self.records.append(
            {k: np.array([x], float) for k, x in record.items()} | _scores(sums[None])
        )
        fits = {
            k: {f: x[f] for f in ("mean", "deviation", "rows")}
            for k, x in monitor["baselines"].items()
        }
        stepped = {
            "belief": now["belief"] if flat is None else None,
            "segments": [
                {
                    "start": self.moment(x["start"]),
                    "rows": [*map(self.row, x["readings"])],
                    "times": x["times"],
                }
                for x in segments[-3:]
            ],
            "review": {"usual": fits},
            "rejuvenation": old.get("rejuvenation", {}),
            "selection": {"sampled": bool(is_sampled), "on_trial": None, "lead": 0.0}
            if choice
            else None,
            **{name: old[name] for name in ("ordering", "guidance", "learning")},
        }
        lag = self.lag(old["lag"]) if has_lag and old.get("lag") else None
        return {"record": len(self.records) - 1, "stepped": stepped, "lag": lag}

    def lag(self, old: Json) -> Json:
        rows, stepper = [], self._layout.stepper
        for x in old["rows"]:
            own = {"row": self.row(x["reading"]), "after": self.moment(x["after"])}
            rows.append(own | {"is_gaussian": x["is_gaussian"], "arrays": 2 + len(self.others)})
            # Only the parameters count, and they came first then as they do now.
            scalars, end = stepper.scalars.copy(), stepper.level_places.start
            scalars[:end] = _array(x["scalars"])[:end]
            self.others += [scalars, _array(x["values"])]
        return {"rows": rows, "pivot": old["pivot"]}

    def past(self, old: Json) -> tuple[Json, list[Json]]:
        """Return a supervisor's present state, and its spans."""
        segments, spans, rows = old["history"]["segments"], [], 0
        for segment in segments if self._settings.late else ():
            start = self.state(old, segment["start"], rows, [], False)
            spans.append({"start": start, "rows": [self.row(x, True) for x in segment["readings"]]})
            rows += len(segment["readings"])
        return self.state(old, old["now"], rows, segments, True), spans


def target_from_format_2(stored: Stored, layout: Layout, settings: Settings) -> Stored:
    converter, leap = _Converter(layout, settings, stored.arrays), None
    now, spans = converter.past(stored.fields["state"])
    if old := stored.fields.get("provisional"):
        before, earlier = converter.past(old["before"])
        leap = {"before": before, "spans": earlier, "indices": old["indices"]}
        first = converter.records[before["record"]]["rows"]
        converter.records[now["record"]]["rows"] = np.maximum(
            converter.records[now["record"]]["rows"], first + len(old["indices"])
        )
    names = converter.records[0]
    sections, records = in_sections(
        {k: np.vstack([x[k] for x in converter.records]) for k in names}
    )
    fields = {"sections": sections, "now": now, "spans": spans, "leap": leap}
    return Stored(fields, [[records, np.zeros((0, 0)), *converter.others], *stored.arrays])


def records_from_format_2(layout: Layout, old: Reals) -> tuple[Sections, Reals]:
    """Return a fleet's records. A fleet that had none gave each member a state of its own."""
    if old.ndim == 2 and not old.shape[1]:
        return in_sections({"elsewhere": np.ones((len(old), 1))})
    model, first = layout.model, len(_RECORD)
    held, sensors = first + layout.flat.stop - layout.flat.start, len(model.observations)
    if old.ndim != 2 or old.shape[1] != held + len(model.inputs) + 17 * sensors:
        raise ValueError("its records don't fit its model")
    named = {name: old[:, at : at + 1] for at, name in enumerate(_RECORD) if name != "-"}
    carried = np.tile(layout.blank[layout.carried], (len(old), 1))
    carried[:, : len(model.inputs)] = old[:, held : held + len(model.inputs)]
    sums = old[:, old.shape[1] - 10 * sensors :].reshape(len(old), sensors, 10)
    return in_sections(named | {"gaussian": old[:, first:held], "carried": carried} | _scores(sums))
