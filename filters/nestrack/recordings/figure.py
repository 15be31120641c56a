"""The figure of `Track.plot`."""

import html
from collections.abc import Collection, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from plotly.colors import qualitative
from plotly.subplots import make_subplots

from nestrack.kernels.core.arrays import Reals
from nestrack.recordings.score import Z_95, plane

_MOST_POINTS, _MOST_STATES, _MOST_MEMBERS = 4000, 12, 50
_LINE, _BAND = {"color": "#2563eb", "width": 1.4}, "rgba(37, 99, 235, 0.18)"
_UNIX_TIMES = 1e9, 4e9


def draw_fleet(keys: Any, t: Reals, mean: Mapping[str, Reals], chosen: Sequence[str]) -> Any:
    """Draw the first members' paths in their plane; or else their `chosen` states over time."""
    axes = None if chosen else plane(list(mean))
    charts = [axes] if axes else [(None, state) for state in chosen or list(mean)[:_MOST_STATES]]
    figure, names = make_subplots(len(charts)), list(dict.fromkeys(keys.tolist()))
    for key, colour in zip(names[:_MOST_MEMBERS], cycle(qualitative.Dark24)):
        shown = np.flatnonzero((keys == key) & np.isfinite(mean[charts[0][1]]))
        shown = shown[:: 1 + 10 * len(shown) // _MOST_POINTS]
        name = html.escape(str(key), quote=False)
        style = {"mode": "lines", "line": _LINE | {"color": colour}, "name": name, "col": 1}
        for row, (across, up) in enumerate(charts, 1):
            x, y = (mean[across] if across else t)[shown], mean[up][shown]
            figure.add_scatter(x=x, y=y, row=row, legendgroup=name, showlegend=row == 1, **style)
            figure.update_xaxes(title=html.escape(across or "t (s)"), row=row)
            figure.update_yaxes(title=html.escape(up), scaleanchor=across and "x", row=row)
    title = f"The first {_MOST_MEMBERS} of {len(names):,} keys" * (len(names) > _MOST_MEMBERS)
    return figure.update_layout(
        template="plotly_white", height=260 * len(charts) + 260, title=title
    )


def draw_track(
    t: Reals,
    mean: Mapping[str, Reals],
    std: Mapping[str, Reals],
    chosen: Sequence[str],
    angles: Collection[str],
) -> Any:
    """Draw the `chosen` states over time; or the first few, below the path in their plane."""
    states, axes = chosen or list(mean)[:_MOST_STATES], None if chosen else plane(list(mean))
    shown = np.flatnonzero(np.isfinite(mean[states[0]]))
    shown = shown[np.argsort(t[shown], kind="stable")][:: 1 + len(shown) // _MOST_POINTS]
    times = t[shown]
    dated = len(times) and _UNIX_TIMES[0] < times[0] <= times[-1] < _UNIX_TIMES[1]
    times = (times * 1e3).astype("datetime64[ms]") if dated else times
    heights = [420] * bool(axes) + [180] * len(states)
    figure = make_subplots(len(heights), row_heights=heights, vertical_spacing=55 / sum(heights))
    if axes:
        across, up = (mean[state][shown] for state in axes)
        figure.add_scatter(x=across, y=up, mode="lines", line=_LINE, name="path", row=1, col=1)
        figure.update_xaxes(title=html.escape(axes[0]), title_standoff=0, row=1)
        figure.update_yaxes(title=html.escape(axes[1]), scaleanchor="x", row=1)
    for row, state in enumerate(states, 1 + bool(axes)):
        centre = np.unwrap(mean[state][shown]) if state in angles else mean[state][shown]
        reach = Z_95 * std[state][shown]
        place = {"x": times, "mode": "lines", "row": row, "col": 1}
        edge = {"line_width": 0, "hoverinfo": "skip", **place}
        figure.add_scatter(y=centre - reach, **edge)
        figure.add_scatter(y=centre + reach, fill="tonexty", fillcolor=_BAND, **edge)
        figure.add_scatter(y=centre, line=_LINE, name=html.escape(state), **place)
        figure.update_yaxes(title=html.escape(state), row=row)
        figure.update_xaxes(matches="x2" if axes else "x", row=row)
    figure.update_xaxes(title="time (UTC)" if dated else "t (s)", row=len(heights))
    margin = {"l": 70, "r": 10, "t": 20, "b": 50}
    return figure.update_layout(
        template="plotly_white", height=sum(heights) + 70, showlegend=False, margin=margin
    )
