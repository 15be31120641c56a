"""The part of a report about the rows: diagnostics, readings over their predictions, refusals."""

import math
import statistics
from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import plotly.graph_objects as go

from nestrack.recordings import charts
from nestrack.recordings.charts import ESTIMATE, READING, STATUS_COLOURS, Sample, Section
from nestrack.recordings.outcome import Answered
from nestrack.recordings.score import Z_95

_MOST_SENSORS, _MOST_READINGS, _MOST_REFUSALS = 12, 1500, 100
_SCORES = ("bias", "nis", "autocorrelation")

Diagnostics = Mapping[str, Any] | None


class _Reading(NamedTuple):
    t: float
    value: float
    predicted: float
    std: float


class SensorReport:
    """Collects a bounded sample of the first sensors' readings, and the first refused rows."""

    def __init__(self, angles: Collection[str]) -> None:
        self._angles = angles
        self._samples: dict[str, tuple[Sample[_Reading], Sample[_Reading]]] = {}
        """Each sensor's readings that were used, and those that were set aside."""
        self._unplotted: set[str] = set()
        self._refusals: list[list[str]] = []
        self._refused = 0

    def add(self, answer: Answered) -> None:
        """Take the next row, whatever became of it."""
        reply = answer.reply
        if "code" in reply:
            self._refused += 1
            if self._refused <= _MOST_REFUSALS:
                self._refusals.append([str(answer.line), reply["code"], reply["detail"]])
        elif answer.stands:
            t, set_aside = answer.row.get("t", reply["t"]), reply.get("set_aside", ())
            for name, found in reply.get("innovations", {}).items():
                if name not in self._samples and len(self._samples) < _MOST_SENSORS:
                    self._samples[name] = Sample(_MOST_READINGS), Sample(_MOST_READINGS)
                numbers = [found[key] for key in _Reading._fields[1:]]
                if name not in self._samples:
                    self._unplotted.add(name)
                elif None not in numbers:
                    self._samples[name][name in set_aside].add(_Reading(t, *numbers))

    def findings(self, diagnostics: Diagnostics) -> list[Section]:
        """Return what a reader should see first: the diagnostics, and any refusals."""
        sections: list[Section] = []
        if diagnostics and diagnostics["sensors"]:
            sections.append(("Diagnostics", _diagnostics(diagnostics)))
        if self._refused:
            text = charts.table(["Line", "Code", "Why"], self._refusals)
            if self._refused > _MOST_REFUSALS:
                text += charts.paragraph(f"These are the first of {self._refused:,}.")
            sections.append(("Refused rows", text))
        return sections

    def figures(self) -> list[Section]:
        sections: list[Section] = [
            (f"Readings of {name}", _readings(used.points(), aside.points(), name in self._angles))
            for name, (used, aside) in self._samples.items()
            if used.points() or aside.points()
        ]
        if self._unplotted:
            text = f"The readings of {len(self._unplotted):,} more sensors are not plotted."
            sections.append(("Other sensors", charts.paragraph(text)))
        return sections


def _diagnostics(diagnostics: Mapping[str, Any]) -> str:
    rows = (
        [
            name,
            *(f"{sensor[key]:,}" for key in ("count", "set_aside")),
            *("" if sensor[key] is None else f"{sensor[key]:.2f}" for key in _SCORES),
        ]
        for name, sensor in diagnostics["sensors"].items()
    )
    advice = [charts.paragraph(sentence, "advice") for sentence in diagnostics["advice"]]
    return "".join(
        [
            *(advice or [charts.paragraph("Nothing speaks against the model.")]),
            charts.table(["Sensor", "Count", "Set aside", "Bias", "NIS", "Autocorrelation"], rows),
            charts.paragraph("A right model has NIS near 1, and bias and autocorrelation near 0."),
        ]
    )


def _readings(used: list[_Reading], aside: list[_Reading], is_angle: bool) -> go.Figure:
    """Draw the readings over their prediction; a button shows their gaps in predicted sds."""
    every = sorted(used + aside)

    def gap(reading: _Reading) -> float:
        difference = reading.value - reading.predicted
        return math.remainder(difference, math.tau) if is_angle else difference

    figure, x = charts.new_figure(270), charts.times(every)
    predicted, stds = [p.predicted for p in every], [p.std for p in every]
    charts.add_band(figure, x, predicted, stds, ESTIMATE)
    charts.add_line(figure, "prediction", x, predicted, ESTIMATE)
    if as_dots := _jumps_about(predicted, stds):
        figure.update_traces(visible=False, selector={"name": "95% band"})
        figure.update_traces(mode="markers", marker_size=3, selector={"name": "prediction"})

    # A wild reading or a vague first prediction would flatten all the rest, so the axis keeps to
    # the readings that were used. Those beyond it are marked at its edge.
    values, scores = ([p.predicted + gap(p) for p in used], [gap(p) / (p.std or 1) for p in used])
    span = _span([*values, *(predicted[1:] or predicted)], Z_95 * statistics.median(stds))
    score_span = _span([*scores, -3, 3], 0)
    marked = [_within(span, p.predicted + gap(p)) for p in aside]
    marked_scores = [_within(score_span, gap(p) / (p.std or 1)) for p in aside]
    for name, points, y, marker in (
        ("reading", used, values, {"color": READING, "size": 3.5}),
        ("set aside", aside, marked, {"color": STATUS_COLOURS["lost"], "size": 7, "symbol": "x"}),
    ):
        figure.add_scatter(
            x=charts.times(points, like=every[0]) if points else [],
            y=y,
            name=name,
            mode="markers",
            marker=marker,
            cliponaxis=points is used,
            customdata=[p.value for p in points],
            hovertemplate="%{customdata}",
        )

    level = [[height] * len(every) for height in (-Z_95, Z_95, 0)]
    views = {
        "Values": ([trace.y for trace in figure.data], [not as_dots] * 2 + [True] * 3, span),
        "Residuals": ([*level, scores, marked_scores], [True] * 5, score_span),
    }
    buttons = [
        {
            "label": label,
            "method": "update",
            "args": [{"y": y, "visible": seen}, {"yaxis.range": ends}],
        }
        for label, (y, seen, ends) in views.items()
    ]
    place = {"x": 0, "xanchor": "left", "y": -0.16, "yanchor": "top", "direction": "right"}
    menu = {"type": "buttons", "buttons": buttons, "font": {"size": 11}, **place}
    return figure.update_layout(updatemenus=[menu], yaxis_range=span)


def _jumps_about(predicted: list[float], stds: list[float]) -> bool:
    """Tell whether a line would be a scribble, as for a range to one beacon after another."""
    steps = [abs(after - before) for before, after in pairwise(predicted)]
    least = max(4 * statistics.median(stds), (max(predicted) - min(predicted)) / 10)
    return len(steps) > 20 and statistics.quantiles(steps)[-1] > least


def _span(values: list[float], least_room: float) -> list[float]:
    room = max(0.15 * (max(values) - min(values)), least_room) or 1
    return [min(values) - room, max(values) + room]


def _within(span: list[float], value: float) -> float:
    return min(max(value, span[0]), span[1])
