"""Write CSV that is safe to open in a spreadsheet, and that the readers here take back."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, count
from typing import TYPE_CHECKING, Any

from nestrack.files.base import value_names
from nestrack.files.times import UNITS

if TYPE_CHECKING:
    from nestrack.model import Model
    from nestrack.settings import Settings

LOST = "lost"  # In a table, a report that is given as null.
# In some countries a spreadsheet starts a new cell at a semicolon, quoted or not.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=['\s]*[=+\-@＝＋－＠])")
_ESCAPED = re.compile(r"(?:^|(?<=;))'(?=['\s]*[=+\-@＝＋－＠])")


def as_text(cell: str) -> str:
    """Return users' text with an apostrophe wherever a spreadsheet would start a formula."""
    return _FORMULA.sub("'", cell)


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return _ESCAPED.sub("", cell) if "'" in cell else cell


def distinct(names: Sequence[str]) -> list[str]:
    """Return the names with `.1`, `.2`... after each repeat, as pandas would read them."""
    taken, result = set[str](), []
    for name in names:
        candidates = chain([name], (f"{name}.{number}" for number in count(1)))
        result.append(next(x for x in candidates if x not in taken))
        taken.add(result[-1])
    return result


class EstimateColumns:
    """The columns of a table of estimates. Outputs and quantiles, if any, follow `status`."""

    def __init__(
        self,
        states: Sequence[str],
        outputs: Iterable[str] = (),
        levels: Iterable[float] = (),
        of_filter: bool = True,
    ) -> None:
        """Only estimates `of_filter` have `ess`, `loglik` and `status`."""
        self._health = ("ess", "loglik", "status") if of_filter else ()
        self._states, self._outputs, levels = states, list(outputs), list(levels)
        self._with_quantiles = [*states, *self._outputs] if levels else []
        self._gap = [None] * len(levels)
        names = [
            *("t", *states, *(f"{state}_std" for state in states), *self._health),
            *(name + suffix for suffix in ("", "_std") for name in self._outputs),
            *(f"{name}_q{level:g}" for name in self._with_quantiles for level in levels),
        ]
        self.names = distinct(names)
        self.header = [as_text(name) for name in self.names]

    def cells(self, estimate: Mapping[str, Any]) -> list[Any]:
        """Return an estimate's line. One of an earlier model may lack some of the columns."""
        kinds, outputs = ("mean", "std"), estimate.get("outputs", {})
        return [
            estimate["t"],
            *(estimate[kind].get(state) for kind in kinds for state in self._states),
            *(estimate[key] for key in self._health),
            *(outputs.get(name, {}).get(kind) for kind in kinds for name in self._outputs),
            *(
                x
                for name in self._with_quantiles
                for x in estimate["quantiles"].get(name, self._gap)
            ),
        ]

    def lines(self, estimate: Mapping[str, Any]) -> list[list[Any]]:
        return [self.cells(estimate)]

    def without_estimate(self, t: float | None, status: str) -> list[Any]:
        """Return the line of a row that was refused or withdrawn."""
        cells: list[Any] = [None] * len(self.header)
        cells[0], cells[2 * len(self._states) + 3] = t, status
        return cells


class RowColumns:
    """The columns of a table of rows, from which a reader gives the same estimates."""

    def __init__(self, model: "Model", settings: "Settings", classes: bool = False) -> None:
        self._values = value_names(model)
        self._states, self._unit = model.states, settings.time_unit or "s"
        self._fields = ["key"] * (settings.fleet is not None) + ["index"] * (
            "index" not in self._values
        )
        self._scans = ScanColumns(model, classes) if settings.targets else None

    def header(self, first_t: float) -> list[str]:
        # A reader would guess another unit for what looks like a date in days or milliseconds.
        is_plain = self._unit != "s" or not (36_000 < first_t < 55_000 or first_t > 9e11)
        truth = (f"truth_{state}" for state in self._states)
        names = [*self._fields, "t" if is_plain else "t [s]", *self._values, *truth]
        if self._scans:
            return [*names[: len(self._fields) + 1], *self._scans.header[1:]]
        return [as_text(name) for name in names]

    def lines(self, row: Mapping[str, Any], reply: Mapping[str, Any]) -> list[list[Any]]:
        """Return the lines of a row in canonical form. One that had no time gets its reply's."""
        fields = [as_text(reply[x]) if x == "key" else reply[x] for x in self._fields]
        t = row["t"] if "t" in row else reply["t"] * UNITS[self._unit][1]
        if self._scans:
            return [fields + line for line in self._scans.lines(row, t, reply["index"])]
        truth = map(row.get("truth", {}).get, self._states)
        values = {name: LOST if x is None else x for name, x in row["values"].items()}
        return [[*fields, t, *map(values.get, self._values), *truth]]


class ScanColumns:
    """The columns in which rows of several targets are written, a line for each detection."""

    def __init__(self, model: "Model", classes: bool = False) -> None:
        self._inputs, self._attributes = [*model.inputs, *model.increments], model.attributes
        own = [*model.observations, *model.attributes]
        self._observations = own + ["class"] * (classes and "class" not in (*own, *self._inputs))
        self._true = ["id", *model.states]
        names = ["t", "scan", *self._observations, *self._inputs]
        self.header = [as_text(name) for name in (*names, *(f"truth_{x}" for x in self._true))]

    def lines(self, row: Mapping[str, Any], t: float, number: int) -> Iterator[list[Any]]:
        """Yield a line for each detection and then each true target; or one, if it has neither."""
        detections, truth = row.get("detections"), row.get("truth")
        scan, inputs = None if detections is None else number, row.get("values", {})
        targets = truth if isinstance(truth, list) else ()
        pairs: list[Any] = [*((z, {}) for z in detections or ()), *(({}, x) for x in targets)]
        for detection, target in pairs or [({}, {})]:
            shared = {name: inputs[name] for name in self._attributes if name in inputs}
            yield [
                *(t, scan, *map(_as_cell, map((shared | detection).get, self._observations))),
                *map(inputs.get, self._inputs),
                *map(_as_cell, map(target.get, self._true)),
            ]


def _as_cell(value: object) -> object:
    return as_text(value) if isinstance(value, str) else value
