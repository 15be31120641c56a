"""The page that `replay --plot` writes: one HTML file that needs no network."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import plotly.graph_objects as go

from nestrack.recordings import charts
from nestrack.recordings.charts import ESTIMATE, SMOOTHED, STATUS_COLOURS, TRUTH, Sample
from nestrack.recordings.score import distance, is_geographic, plane
from nestrack.recordings.sensor_report import Diagnostics, SensorReport

_MOST_STATES = 12
_MOST_MEMBERS = 100


class _Point(NamedTuple):
    t: float
    mean: dict[str, float]
    """Of states and outputs."""
    std: dict[str, float]
    truth: dict[str, float]
    ess: float
    status: str
    filtered: "_Point | None" = None
    """The filter's own estimate, where this one is smoothed."""


class Report:
    """Collects a bounded sample of the estimates, and draws it."""

    def __init__(self, states: Sequence[str], angles: Iterable[str]) -> None:
        self._plane = plane(states)
        self._states = states
        self._angles = set(angles)
        self._shown = list(dict.fromkeys([*states[:_MOST_STATES], *(self._plane or ())]))
        self._outputs: dict[str, None] = {}
        self._all = Sample[_Point]()
        self._unusual = {status: Sample[_Point]() for status in STATUS_COLOURS}
        self.rows = SensorReport(self._angles)
        """Takes every row, for the readings and the refusals."""

    def add(self, estimate: Mapping[str, Any], truth: Mapping[str, float]) -> None:
        """Take the next estimate."""
        known, filtered = self._of_shown(truth), estimate.get("filtered")
        mean, std = self._of_shown(estimate["mean"]), self._of_shown(estimate["std"])
        for name, output in islice(estimate.get("outputs", {}).items(), _MOST_STATES):
            if output["mean"] is not None:
                mean[name], std[name], self._outputs[name] = output["mean"], output["std"], None
        point = _Point(estimate["t"], mean, std, known, estimate["ess"], estimate["status"])
        if filtered:
            own = {key: self._of_shown(filtered[key]) for key in ("mean", "std")}
            point = point._replace(filtered=point._replace(mean=own["mean"], std=own["std"]))
        self._all.add(point)
        if point.status in self._unusual:
            self._unusual[point.status].add(point)

    def _of_shown(self, values: Mapping[str, float]) -> dict[str, float]:
        return {state: values[state] for state in self._shown if state in values}

    def page(self, title: str, summary: Sequence[str], diagnostics: Diagnostics = None) -> str:
        """Return the HTML."""
        points = self._all.points()
        notes = list(summary)
        if self._all.stride > 1:
            notes.append(f"The charts show one time in {self._all.stride}.")
        if len(self._shown) < len(self._states):
            notes.append(f"The charts show {len(self._shown)} of {len(self._states)} states.")
        sections = self.rows.findings(diagnostics)
        if self._plane:
            sections.append(("Track", _track(points, self._plane)))
        if self._plane and (known := [p for p in points if set(self._plane) <= p.truth.keys()]):
            sections.append(("Position error", _position_error(known, self._plane)))
        for name in (*self._shown, *self._outputs):
            if having := [point for point in points if name in point.mean]:
                sections.append((name, _state(having, name, name in self._angles)))
        sections += self.rows.figures()
        sections.append(("Effective sample size and status", self._health(points)))
        return charts.page(title, notes, sections)

    def _health(self, points: Sequence[_Point]) -> go.Figure:
        figure, ess = charts.new_figure(220), [point.ess for point in points]
        charts.add_line(figure, "ESS", charts.times(points), ess, ESTIMATE)
        for status, sample in self._unusual.items():
            if marked := sample.points():
                figure.add_scatter(
                    x=charts.times(marked, like=points[0]),
                    y=[point.ess for point in marked],
                    name=status,
                    mode="markers",
                    marker_color=STATUS_COLOURS[status],
                )
        return figure.update_yaxes(range=[0, 1.05])


class FleetReport(Report):
    """Draws a line for each of a fleet's first members."""

    def __init__(self, states: Sequence[str], angles: Iterable[str]) -> None:
        super().__init__(states, angles)
        self._members: dict[str, Sample[_Point]] = {}
        self._has_more = False

    def add(self, estimate: Mapping[str, Any], truth: Mapping[str, float]) -> None:
        key = estimate["key"]
        if key not in self._members:
            if len(self._members) == _MOST_MEMBERS:
                self._has_more = True
                return
            self._members[key] = Sample(charts.MOST_POINTS // 10)
        mean = {state: estimate["mean"][state] for state in self._shown}
        self._members[key].add(_Point(estimate["t"], mean, {}, {}, 1.0, estimate["status"]))

    def page(self, title: str, summary: Sequence[str], diagnostics: Diagnostics = None) -> str:
        notes = [*summary, *[f"The charts show the first {_MOST_MEMBERS} only."] * self._has_more]
        figures = [(name, self._lines(None, name, 250)) for name in self._shown]
        if self._plane:
            tracks = self._lines(*self._plane, 520)
            last = next(iter(self._members.values())).points()[-1]
            figures.insert(0, ("Tracks", _to_scale(tracks, self._plane, last)))
        return charts.page(title, notes, [*self.rows.findings(diagnostics), *figures])

    def _lines(self, across: str | None, up: str, height: int) -> go.Figure:
        figure = charts.new_figure(height).update_layout(showlegend=len(self._members) <= 8)
        for key, sample in self._members.items():
            points = sample.points()
            x = [point.mean[across] for point in points] if across else charts.times(points)
            y = [point.mean[up] for point in points]
            name = html.escape(key, quote=False)  # Plotly reads names as markup.
            figure.add_scatter(x=x, y=y, name=name, mode="lines", line_width=1.4)
        return figure


class TargetsReport(FleetReport):
    """Draws a line for each of the first tracks, over the true targets' places."""

    def __init__(self, states: Sequence[str], angles: Iterable[str]) -> None:
        super().__init__(states, angles)
        self._truth: list[Mapping[str, float]] = []

    def add(self, estimate: Mapping[str, Any], truth: Any) -> None:
        for track in estimate["tracks"]:
            super().add({**estimate, **track, "key": f"track {track['id']}"}, {})
        self._truth += (truth or ())[: 5 * charts.MOST_POINTS - len(self._truth)]

    def page(self, title: str, summary: Sequence[str], diagnostics: Diagnostics = None) -> str:
        if self._members:
            return super().page(title, summary)
        return charts.page(title, summary, self.rows.findings(None))

    def _lines(self, across: str | None, up: str, height: int) -> go.Figure:
        figure = super()._lines(across, up, height)
        if across and self._truth:
            x, y = ([target.get(state) for target in self._truth] for state in (across, up))
            dots = {"color": TRUTH, "size": 2}
            figure.add_scatter(x=x, y=y, name="truth", mode="markers", marker=dots)
        return figure


def _versions(points: Sequence[_Point]) -> list[tuple[str, str, Sequence[_Point]]]:
    """Return the name, colour and points of the filter's estimate, and of any smoothed one."""
    if filtered := [point.filtered for point in points if point.filtered]:
        return [("estimate", ESTIMATE, filtered), ("smoothed", SMOOTHED, points)]
    return [("estimate", ESTIMATE, points)]


def _state(points: Sequence[_Point], state: str, is_angle: bool) -> go.Figure:
    figure = charts.new_figure(250)
    for name, colour, path in _versions(points):
        if state in path[0].mean:
            x, means = charts.times(path), [point.mean[state] for point in path]
            stds = [point.std[state] for point in path]
            # What is only ever 0 or 1 has a probability for its mean, and a band would mislead.
            if any(abs(sd * sd - p * (1 - p)) > 1e-12 for p, sd in zip(means, stds, strict=True)):
                charts.add_band(figure, x, means, stds, colour)
            charts.add_line(figure, name, x, means, colour)
    if known := [point for point in points if state in point.truth]:
        truth = [point.truth[state] for point in known]
        if is_angle:  # Draw it on the same turn as the estimate.
            turns = (round((p.mean[state] - p.truth[state]) / math.tau) for p in known)
            truth = [value + turn * math.tau for value, turn in zip(truth, turns, strict=True)]
        charts.add_line(figure, "truth", charts.times(known, like=points[0]), truth, TRUTH)
    return figure


def _position_error(points: Sequence[_Point], pair: tuple[str, str]) -> go.Figure:
    figure = charts.new_figure(220)
    for name, colour, path in _versions(points):
        errors = [distance(point.mean, point.truth, pair) for point in path]
        charts.add_line(figure, name, charts.times(path), errors, colour)
    return figure.update_yaxes(rangemode="tozero", title="m" * is_geographic(pair))


def _track(points: Sequence[_Point], pair: tuple[str, str]) -> go.Figure:
    figure = charts.new_figure(520)
    paths = [(name, colour, [p.mean for p in path]) for name, colour, path in _versions(points)]
    truth = [point.truth for point in points if set(pair) <= point.truth.keys()]
    for name, colour, places in (*paths, ("truth", TRUTH, truth)):
        if places:
            x, y = ([place[state] for place in places] for state in pair)
            charts.add_line(figure, name, x, y, colour)
    return _to_scale(figure, pair, points[-1])


def _to_scale(figure: go.Figure, pair: tuple[str, str], place: _Point) -> go.Figure:
    across, up = pair
    shrink = math.cos(math.radians(place.mean[up])) if is_geographic(pair) else 1
    figure.update_xaxes(title=across)
    return figure.update_yaxes(title=up, scaleanchor="x", scaleratio=1 / max(shrink, 0.01))
