"""The log-likelihood of a recording, as a function of some of the model's parameters.

The gate and recovery can't be left on while the parameters vary: a reading that is set aside costs
nothing, so the best fit would be the one that rejects them all. Instead the tracker reviews the
recording at one set of values, and the readings that it kept are all weighed, in order of time.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nestrack.control.gaussian_rows import GaussianRows
from nestrack.engines.creation import read_settings
from nestrack.engines.single import SingleTarget
from nestrack.errors import ModelError, RowError
from nestrack.kernels.core.arrays import Reals
from nestrack.model import load_model
from nestrack.model.language.spec import ModelSpec
from nestrack.recordings.columns import Columns
from nestrack.recordings.fitting.review import Review, closing_reports
from nestrack.recordings.stretches import LOGLIK, Stretches
from nestrack.tracker import Tracker

# What a row costs if the values make it impossible.
_IMPOSSIBLE = 1e3


def _without_outputs(spec: ModelSpec) -> ModelSpec:
    """Outputs would take each row through Python. What refers to them goes too."""
    others = {name.partition("[")[0] for name in (*spec.initial, *spec.observe)}
    angles = [name for name in spec.angles if name.partition("[")[0] in others]
    return spec.model_copy(update={"outputs": {}, "advice": {}, "angles": angles})


class Likelihood:
    def __init__(self, tracker: Tracker, reviewed: Review) -> None:
        self._rows = reviewed.kept
        self.kind, self.count = reviewed.kind, reviewed.count
        settings = tracker.settings
        self._seed = settings.seed or 0
        spec = tracker.model.spec
        accumulators = closing_reports(tracker.model) or spec.accumulators
        model = _without_outputs(spec).model_copy(update={"accumulators": accumulators})
        self._settings: dict[str, Any] = {
            "model": model.model_dump(),
            "params": settings.params,
            "gate": 0,
            "recovery": False,
            "adapt": False,
            "fleet": {"max": 2**30} if tracker.fleet else None,
        }
        if self.kind is None:
            self._settings |= settings.model_dump(include={"filter", "ordering", "tuning"})
        else:
            sizes = (
                {"components": settings.filter.components} if self.kind == "gaussian-sum" else {}
            )
            self._settings["filter"] = {"kind": self.kind, **sizes}
        self._tracker: Tracker | None = None
        self._series = self._as_series()

    def __call__(self, values: Mapping[str, float], draw: int = 0) -> float:
        """Return the log-likelihood, or -inf. Each `draw` has its own random numbers."""
        try:
            exact = self._as_one_series(values)
            return self._tracked(values, draw) if exact is None else exact
        except (ModelError, RowError):
            return -math.inf

    def _as_series(self) -> tuple[GaussianRows, Reals] | None:
        """Return the kernel for one Gaussian and the rows as its table, if that is all it takes."""
        rows, settings = self._rows, read_settings(self._settings)
        model = load_model(settings.model)
        if settings.fleet or model.constraints or not (self.kind and isinstance(rows, Columns)):
            return None
        kernel = SingleTarget(settings, model).rows
        return (kernel, rows.table(kernel.layout.stepper.names)) if kernel else None

    def _as_one_series(self, values: Mapping[str, float]) -> float | None:
        if self._series is None:
            return None
        kernel, table = self._series
        kernel.layout.model.check_params(self._settings["params"] | dict(values))
        return kernel.loglik(table, kernel.layout.stepper.varied(values))

    def _tracked(self, values: Mapping[str, float], draw: int) -> float:
        seed = (self._seed + draw) % 2**63
        if self._tracker is None or self._tracker.settings.seed != seed:
            self._tracker = Tracker.from_settings(self._settings | {"seed": seed})
        tracker = self._tracker
        if tracker.fleet:
            tracker.configure(params=values)
        else:  # `configure` would carry the last pass's state over, which costs as much again.
            tracker.model.check_params(tracker.settings.params | dict(values))
            tracker.settings.params.update(values)
        tracker.reset()
        stretches = Stretches(tracker, self._rows)
        replies = (tracker.update(row) for _, row in stretches)
        total = sum(-_IMPOSSIBLE if "set_aside" in x else x["loglik"] for x in replies)
        return float(total + np.nansum(stretches.estimates[:, LOGLIK]))
