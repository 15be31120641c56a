"""The page that `replay --plot` writes: one HTML file that needs no network."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from nestrack.recordings.score import Z_95, distance, is_geographic, plane

_MOST_POINTS = 4000
_MOST_STATES = 12
_MOST_MEMBERS = 100
_ESTIMATE, _BAND, _TRUTH = "#2563eb", "rgba(37, 99, 235, 0.18)", "#111827"
_STATUS_COLOURS = {"outlier": "#d97706", "recovered": "#059669", "lost": "#dc2626"}
_TOOLS = {"displaylogo": False, "modeBarButtons": [["zoom2d", "pan2d", "resetScale2d", "toImage"]]}
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #111827; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; }}
h1 {{ font-size: 1.4rem; overflow-wrap: anywhere; }}
h2 {{ font-size: 1rem; margin: 1.5rem 0 0; }}
pre {{ background: #f3f4f6; border-radius: 6px; padding: 1rem; white-space: pre-wrap; }}
</style>
<script>{script}</script>
<h1>{title}</h1>
<pre>{summary}</pre>
{sections}
</html>
"""


class _Point(NamedTuple):
    t: float
    mean: dict[str, float]
    std: dict[str, float]
    truth: dict[str, float]
    ess: float
    status: str


class _Sample:
    """Evenly spaced points and the last one, thinned by half whenever there are too many."""

    def __init__(self, most: int = _MOST_POINTS) -> None:
        self._most = most
        self._kept: list[_Point] = []
        self._last: _Point | None = None
        self._count = 0
        self.stride = 1

    def add(self, point: _Point) -> None:
        if self._last and self._last.t != point.t:
            if self._count % self.stride == 0:
                self._kept.append(self._last)
            self._count += 1
            if len(self._kept) > self._most:
                self._kept, self.stride = self._kept[::2], 2 * self.stride
        self._last = point

    def points(self) -> list[_Point]:
        return [*self._kept, self._last] if self._last else []


class Report:
    """Collects a bounded sample of the estimates, and draws it."""

    def __init__(self, states: Sequence[str], angles: Iterable[str]) -> None:
        self._plane = plane(states)
        self._states = states
        self._angles = set(angles)
        self._shown = list(dict.fromkeys([*states[:_MOST_STATES], *(self._plane or ())]))
        self._all = _Sample()
        self._unusual = {status: _Sample() for status in _STATUS_COLOURS}

    def add(self, estimate: Mapping[str, Any], truth: Mapping[str, float]) -> None:
        """Take the next estimate."""
        mean, std, known = (
            {state: values[state] for state in self._shown if state in values}
            for values in (estimate["mean"], estimate["std"], truth)
        )
        point = _Point(estimate["t"], mean, std, known, estimate["ess"], estimate["status"])
        self._all.add(point)
        if point.status in self._unusual:
            self._unusual[point.status].add(point)

    def page(self, title: str, summary: Sequence[str]) -> str:
        """Return the HTML."""
        points = self._all.points()
        notes = list(summary)
        if self._all.stride > 1:
            notes.append(f"The charts show one time in {self._all.stride}.")
        if len(self._shown) < len(self._states):
            notes.append(f"The charts show {len(self._shown)} of {len(self._states)} states.")
        figures = [("Track", _track(points, self._plane))] if self._plane else []
        if self._plane and (known := [p for p in points if set(self._plane) <= p.truth.keys()]):
            figures.append(("Position error", _position_error(known, self._plane)))
        figures += [(name, _state(points, name, name in self._angles)) for name in self._shown]
        figures.append(("Effective sample size and status", self._health(points)))
        return _page(title, notes, figures)

    def _health(self, points: Sequence[_Point]) -> go.Figure:
        figure = _figure(220)
        ess = [point.ess for point in points]
        figure.add_scatter(x=_times(points), y=ess, name="ESS", mode="lines", line=_line(_ESTIMATE))
        for status, sample in self._unusual.items():
            if marked := sample.points():
                figure.add_scatter(
                    x=_times(marked, like=points[0]),
                    y=[point.ess for point in marked],
                    name=status,
                    mode="markers",
                    marker_color=_STATUS_COLOURS[status],
                )
        return figure.update_yaxes(range=[0, 1.05])


class FleetReport(Report):
    """Draws a line for each of a fleet's first members."""

    def __init__(self, states: Sequence[str], angles: Iterable[str]) -> None:
        super().__init__(states, angles)
        self._members: dict[str, _Sample] = {}
        self._has_more = False

    def add(self, estimate: Mapping[str, Any], truth: Mapping[str, float]) -> None:
        key = estimate["key"]
        if key not in self._members:
            if len(self._members) == _MOST_MEMBERS:
                self._has_more = True
                return
            self._members[key] = _Sample(_MOST_POINTS // 10)
        mean = {state: estimate["mean"][state] for state in self._shown}
        self._members[key].add(_Point(estimate["t"], mean, {}, {}, 1.0, estimate["status"]))

    def page(self, title: str, summary: Sequence[str]) -> str:
        notes = [*summary, *[f"The charts show the first {_MOST_MEMBERS} only."] * self._has_more]
        figures = [(name, self._lines(None, name, 250)) for name in self._shown]
        if self._plane:
            tracks = self._lines(*self._plane, 520)
            last = next(iter(self._members.values())).points()[-1]
            figures.insert(0, ("Tracks", _to_scale(tracks, self._plane, last)))
        return _page(title, notes, figures)

    def _lines(self, across: str | None, up: str, height: int) -> go.Figure:
        figure = _figure(height).update_layout(showlegend=len(self._members) <= 8)
        for key, sample in self._members.items():
            points = sample.points()
            x = [point.mean[across] for point in points] if across else _times(points)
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
        self._truth += (truth or ())[: 5 * _MOST_POINTS - len(self._truth)]

    def page(self, title: str, summary: Sequence[str]) -> str:
        return super().page(title, summary) if self._members else _page(title, summary, ())

    def _lines(self, across: str | None, up: str, height: int) -> go.Figure:
        figure = super()._lines(across, up, height)
        if across and self._truth:
            x, y = ([target.get(state) for target in self._truth] for state in (across, up))
            dots = {"color": _TRUTH, "size": 2}
            figure.add_scatter(x=x, y=y, name="truth", mode="markers", marker=dots)
        return figure


def _page(title: str, notes: Sequence[str], figures: Iterable[tuple[str, go.Figure]]) -> str:
    sections = (
        f"<h2>{html.escape(name)}</h2>\n"
        + figure.to_html(full_html=False, include_plotlyjs=False, config=_TOOLS)
        for name, figure in figures
    )
    return _PAGE.format(
        title=html.escape(title),
        script=get_plotlyjs(),
        summary=html.escape("\n".join(notes)),
        sections="\n".join(sections),
    )


def _figure(height: int) -> go.Figure:
    return go.Figure().update_layout(
        template="plotly_white",
        height=height,
        margin={"l": 70, "r": 10, "t": 30, "b": 35},
        legend={"orientation": "h", "x": 0, "traceorder": "normal", "y": 1, "yanchor": "bottom"},
    )


def _line(colour: str) -> dict[str, Any]:
    return {"color": colour, "width": 1.4} | ({"dash": "dot"} if colour == _TRUTH else {})


def _times(points: Sequence[_Point], like: _Point | None = None) -> list[Any]:
    """Return seconds, or dates in UTC if the times are Unix times."""
    if (like or points[0]).t > 9e8 and points[-1].t < 5e9:
        return [datetime.fromtimestamp(point.t, UTC) for point in points]
    return [point.t for point in points]


def _state(points: Sequence[_Point], state: str, is_angle: bool) -> go.Figure:
    figure, times = _figure(250), _times(points)
    means = [point.mean[state] for point in points]
    for sign in (-1, 1):
        figure.add_scatter(
            x=times,
            y=[point.mean[state] + sign * Z_95 * point.std[state] for point in points],
            name="95% band",
            mode="lines",
            line_width=0,
            fill="tonexty" if sign > 0 else None,
            fillcolor=_BAND,
            showlegend=sign > 0,
            hoverinfo="skip",
        )
    figure.add_scatter(x=times, y=means, name="estimate", mode="lines", line=_line(_ESTIMATE))
    if known := [point for point in points if state in point.truth]:
        truth = [point.truth[state] for point in known]
        if is_angle:  # Draw it on the same turn as the estimate.
            turns = (round((p.mean[state] - p.truth[state]) / math.tau) for p in known)
            truth = [value + turn * math.tau for value, turn in zip(truth, turns, strict=True)]
        at = _times(known, like=points[0])
        figure.add_scatter(x=at, y=truth, name="truth", mode="lines", line=_line(_TRUTH))
    return figure


def _position_error(points: Sequence[_Point], pair: tuple[str, str]) -> go.Figure:
    errors = [distance(point.mean, point.truth, pair) for point in points]
    figure = _figure(220).update_yaxes(rangemode="tozero", title="m" * is_geographic(pair))
    return figure.add_scatter(x=_times(points), y=errors, mode="lines", line=_line(_ESTIMATE))


def _track(points: Sequence[_Point], pair: tuple[str, str]) -> go.Figure:
    figure = _figure(520)
    across, up = pair
    truth = [point.truth for point in points if across in point.truth and up in point.truth]
    for name, colour, path in (
        ("estimate", _ESTIMATE, [point.mean for point in points]),
        ("truth", _TRUTH, truth),
    ):
        if path:
            x, y = ([place[state] for place in path] for state in pair)
            figure.add_scatter(x=x, y=y, name=name, mode="lines", line=_line(colour))
    return _to_scale(figure, pair, points[-1])


def _to_scale(figure: go.Figure, pair: tuple[str, str], place: _Point) -> go.Figure:
    across, up = pair
    shrink = math.cos(math.radians(place.mean[up])) if is_geographic(pair) else 1
    figure.update_xaxes(title=across)
    return figure.update_yaxes(title=up, scaleanchor="x", scaleratio=1 / max(shrink, 0.01))
