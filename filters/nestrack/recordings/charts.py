"""What the HTML reports are made of: a bounded sample of points, charts, tables and the page."""

import html
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any, Generic, Protocol, TypeVar

import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from nestrack.recordings.score import Z_95

MOST_POINTS = 4000
ESTIMATE, TRUTH, SMOOTHED, READING = "#2563eb", "#111827", "#db2777", "#0d9488"
STATUS_COLOURS = {"outlier": "#d97706", "recovered": "#059669", "lost": "#dc2626"}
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
h2 {{ font-size: 1rem; margin: 1.5rem 0 0; overflow-wrap: anywhere; }}
pre {{ background: #f3f4f6; border-radius: 6px; padding: 1rem; white-space: pre-wrap; }}
p {{ margin: 0.5rem 0; overflow-wrap: anywhere; }}
.advice {{ background: #fef6e7; border-left: 3px solid #d97706; padding: 0.5rem 0.75rem; }}
.scroll {{ max-height: 24rem; overflow: auto; }}
table {{ border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }}
th, td {{ border-bottom: 1px solid #e5e7eb; padding: 0.25rem 1.25rem 0.25rem 0; text-align: left; }}
</style>
<script>{script}</script>
<h1>{title}</h1>
<pre>{summary}</pre>
{sections}
</html>
"""

Section = tuple[str, go.Figure | str]
"""A heading, and a figure or HTML."""


class Timed(Protocol):
    @property
    def t(self) -> float: ...


T = TypeVar("T", bound=Timed)


class Sample(Generic[T]):
    """Evenly spaced points and the last one, thinned by half whenever there are too many."""

    def __init__(self, most: int = MOST_POINTS) -> None:
        self._most = most
        self._kept: list[T] = []
        self._last: T | None = None
        self._count = 0
        self.stride = 1

    def add(self, point: T) -> None:
        if self._last and self._last.t != point.t:
            if self._count % self.stride == 0:
                self._kept.append(self._last)
            self._count += 1
            if len(self._kept) > self._most:
                self._kept, self.stride = self._kept[::2], 2 * self.stride
        self._last = point

    def points(self) -> list[T]:
        """Return them in order of time, which late rows don't come in."""
        return sorted([*self._kept, self._last], key=lambda point: point.t) if self._last else []


def page(title: str, notes: Sequence[str], sections: Iterable[Section]) -> str:
    def as_html(content: go.Figure | str) -> str:
        if isinstance(content, str):
            return content
        return str(content.to_html(full_html=False, include_plotlyjs=False, config=_TOOLS))

    return _PAGE.format(
        title=html.escape(title),
        script=get_plotlyjs(),
        summary=html.escape("\n".join(notes)),
        sections="\n".join(f"<h2>{html.escape(name)}</h2>\n{as_html(x)}" for name, x in sections),
    )


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>\n"

    lines = "".join([row(headings, "th"), *(row(cells, "td") for cells in rows)])
    return f'<div class="scroll"><table>\n{lines}</table></div>'


def paragraph(text: str, kind: str = "note") -> str:
    return f'<p class="{kind}">{html.escape(text)}</p>\n'


def new_figure(height: int) -> go.Figure:
    return go.Figure().update_layout(
        template="plotly_white",
        height=height,
        margin={"l": 70, "r": 10, "t": 30, "b": 35},
        legend={"orientation": "h", "x": 0, "traceorder": "normal", "y": 1, "yanchor": "bottom"},
    )


def add_line(figure: go.Figure, name: str, x: list[Any], y: list[Any], colour: str) -> go.Figure:
    line = {"color": colour, "width": 1.4} | ({"dash": "dot"} if colour == TRUTH else {})
    return figure.add_scatter(x=x, y=y, name=name, mode="lines", line=line)


def add_band(
    figure: go.Figure, x: list[Any], means: list[float], stds: list[float], colour: str
) -> None:
    """Fill the 95% band. Only the estimate's is in the legend, where it stands for all."""
    red, green, blue = bytes.fromhex(colour[1:])
    for sign in (-1, 1):
        figure.add_scatter(
            x=x,
            y=[mean + sign * Z_95 * std for mean, std in zip(means, stds, strict=True)],
            name="95% band",
            mode="lines",
            line_width=0,
            fill="tonexty" if sign > 0 else None,
            fillcolor=f"rgba({red}, {green}, {blue}, 0.18)",
            showlegend=sign > 0 and colour == ESTIMATE,
            hoverinfo="skip",
        )


def times(points: Sequence[Timed], like: Timed | None = None) -> list[Any]:
    """Return seconds, or dates in UTC if the times are Unix times."""
    if (like or points[0]).t > 9e8 and points[-1].t < 5e9:
        return [datetime.fromtimestamp(point.t, UTC) for point in points]
    return [point.t for point in points]
