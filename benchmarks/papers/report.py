"""Where an experiment's tables and plots go, and how its figures are written."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


class Report:
    def __init__(self, folder: Path, name: str, scale: float) -> None:
        self._folder, self._name, self._scale = folder, name, scale
        self._text = ""

    def runs(self, full: int) -> int:
        """Return how many runs to make, where the full experiment has so many."""
        return max(2, round(full * self._scale))

    def table(self, caption: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        """Print a Markdown table, and add it to the experiment's file."""
        cells = [[str(cell) for cell in row] for row in (header, *rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
        text = "\n".join(["", caption, "", *lines])
        print(text, flush=True)
        self._text += text + "\n"
        (self._folder / f"{self._name}.md").write_text(self._text, encoding="utf-8")

    @contextmanager
    def plot(self, rows: int, columns: int) -> Iterator[list[Axes]]:
        """Give a grid of axes, and save it as the experiment's plot."""
        figure = Figure(figsize=(3.7 * columns, 2.9 * rows), layout="constrained")
        axes = list(figure.subplots(rows, columns, squeeze=False).flat)
        yield axes
        for panel in axes:
            panel.grid(alpha=0.25)
            panel.spines[["top", "right"]].set_visible(False)
            panel.title.set_fontsize(10)
        figure.savefig(self._folder / f"papers-{self._name}.png", dpi=80)


def standard_error(values: np.ndarray, statistic: Callable[..., np.ndarray] = np.mean) -> float:
    """Return the standard error of a statistic of one value per run, by resampling the runs."""
    if len(values) < 2:
        return math.nan
    if statistic is np.mean:
        return float(np.std(values, ddof=1) / math.sqrt(len(values)))
    resampled = np.random.default_rng(0).choice(values, (400, len(values)))
    return float(statistic(resampled, axis=1).std(ddof=1))


def estimate(values: np.ndarray, statistic: Callable[..., np.ndarray] = np.mean, digits=2) -> str:
    """Return a statistic of one value per run, ± its standard error."""
    if not len(values):
        return "no runs"
    return f"{statistic(values):.{digits}f} ± {standard_error(values, statistic):.{digits}f}"


def share(flags: np.ndarray) -> str:
    """Return a percentage of the runs, ± its standard error."""
    return estimate(100.0 * flags, digits=1) + "%" if flags.any() else "0"


def rms(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    return np.sqrt(np.mean(np.square(values), axis=axis))
