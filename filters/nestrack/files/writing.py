"""Write CSV that is safe to open in a spreadsheet, and that the readers here take back."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

# In some countries a spreadsheet starts a new cell at a semicolon, quoted or not.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=['\s]*[=+\-@＝＋－＠])")
_ESCAPED = re.compile(r"(?:^|(?<=;))'(?=['\s]*[=+\-@＝＋－＠])")


def as_text(cell: str) -> str:
    """Return users' text with an apostrophe wherever a spreadsheet would start a formula."""
    return _FORMULA.sub("'", cell)


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return _ESCAPED.sub("", cell) if "'" in cell else cell


class EstimateColumns:
    """The columns of a table of estimates. Outputs and quantiles, if any, follow `status`."""

    def __init__(
        self, states: Sequence[str], outputs: Iterable[str] = (), levels: Iterable[float] = ()
    ) -> None:
        self._states, self._outputs, levels = states, list(outputs), list(levels)
        self._with_quantiles = [*states, *self._outputs] if levels else []
        names = [
            *("t", *states, *(f"{state}_std" for state in states), "ess", "loglik", "status"),
            *(name + suffix for suffix in ("", "_std") for name in self._outputs),
            *(f"{name}_q{level:g}" for name in self._with_quantiles for level in levels),
        ]
        self.header = [as_text(name) for name in names]

    def cells(self, estimate: Mapping[str, Any]) -> list[Any]:
        """Return an estimate's line."""
        kinds, outputs = ("mean", "std"), estimate.get("outputs", {})
        return [
            estimate["t"],
            *(estimate[kind][state] for kind in kinds for state in self._states),
            *(estimate[key] for key in ("ess", "loglik", "status")),
            *(outputs.get(name, {}).get(kind) for kind in kinds for name in self._outputs),
            *(value for name in self._with_quantiles for value in estimate["quantiles"][name]),
        ]

    def without_estimate(self, t: float | None, status: str) -> list[Any]:
        """Return the line of a row that was refused or withdrawn."""
        cells: list[Any] = [None] * len(self.header)
        cells[0], cells[2 * len(self._states) + 3] = t, status
        return cells
