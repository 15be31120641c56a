"""A session's regions and rules, checked against its model, and the level of each rule at a row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nestrack.alerts.conditions import check_ranges, read_conditions
from nestrack.alerts.geojson import read_regions
from nestrack.errors import SettingsError
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.model import Model, ModelLimits
from nestrack.model.language.names import suggestion
from nestrack.posterior.beliefs import Beliefs
from nestrack.posterior.expectations import Expectations
from nestrack.settings import Settings

FAULTS = (None, "frozen", "set aside", "noisy")


class Evidence(NamedTuple):
    """What is known after each of some rows. What no rule reads is None."""

    statuses: Sequence[str]
    beliefs: Beliefs | None
    faults: Ints | None
    """(rows, observations): places in `FAULTS`."""


class Rules:
    def __init__(self, settings: Settings, model: Model, limits: ModelLimits | None) -> None:
        self.by_name = settings.alerts or {}
        self.regions = read_regions(settings.regions) if settings.regions else {}
        self._observations = model.observations
        texts = {f"alerts.{x}.when": rule.when for x, rule in self.by_name.items() if rule.when}
        nodes = read_conditions(model, self.regions, texts, limits) if texts or self.regions else []
        check_ranges(model, self.regions, nodes)
        self.conditions = Expectations(model, nodes) if nodes else None
        self._watched = {
            name: self._columns_of(name, rule.sensor, settings)
            for name, rule in self.by_name.items()
            if rule.sensor
        }

    def _columns_of(self, name: str, sensor: str, settings: Settings) -> list[int]:
        known = self._observations
        if settings.targets:
            raise SettingsError(f"alerts.{name}.sensor: with `targets`, sensors aren't judged")
        columns = [at for at, x in enumerate(known) if sensor in ("*", x, x.partition("[")[0])]
        if not columns:
            problem = f"the model has no observation {sensor!r}{suggestion(sensor, known)}"
            raise SettingsError(f"alerts.{name}.sensor: {problem}")
        raise SettingsError(f"alerts.{name}.sensor: this version can't judge sensors")

    @property
    def needs_faults(self) -> bool:
        return bool(self._watched)

    @property
    def memory_bytes(self) -> int:
        """The trees, their copy among the conditions, and the lists in the settings."""
        return 3 * sum(region.tree.nbytes for region in self.regions.values())

    def levels(self, names: Sequence[str], evidence: Evidence) -> Reals:
        """Return (names, rows): a chance, or 1 or 0. Any `when` rules come first, all of them."""
        chances = np.empty((0, len(evidence.statuses)))
        if not (names and evidence.statuses):
            return np.empty((len(names), len(evidence.statuses)))
        if self.by_name[names[0]].when:
            assert self.conditions and evidence.beliefs
            chances = self.conditions.chances(evidence.beliefs)
        others = [self._level(name, evidence) for name in names[len(chances) :]]
        return np.vstack([chances, *others]) if others else chances

    def _level(self, name: str, evidence: Evidence) -> ArrayLike:
        if name not in self._watched:
            return list(map(self.by_name[name].status.__eq__, evidence.statuses))
        assert evidence.faults is not None
        return evidence.faults[:, self._watched[name]].any(axis=1)

    def fault(self, name: str, faults: Ints) -> Mapping[str, Any]:
        """Return the `sensor` and the `fault` that turned a rule on, given its row's faults."""
        at = next(at for at in self._watched[name] if faults[at])
        return {"sensor": self._observations[at], "fault": FAULTS[faults[at]]}
