"""A session's regions and rules, checked against its model, and the level of each rule at a row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nestrack.alerts.conditions import check_ranges, read_conditions
from nestrack.alerts.geojson import read_regions
from nestrack.errors import SettingsError
from nestrack.kernels.core.arrays import Reals
from nestrack.model import Model, ModelLimits
from nestrack.model.language.graph import Node, leaves
from nestrack.model.language.names import suggestion
from nestrack.posterior.beliefs import Beliefs
from nestrack.posterior.expectations import Expectations
from nestrack.posterior.regions import REGION
from nestrack.settings import Settings


class Evidence(NamedTuple):
    """What is known after each of some rows. What no rule reads is None."""

    statuses: Sequence[str]
    beliefs: Beliefs | None
    faults: tuple[Reals, Reals] | None
    """The readings or NaN, and what `Engine.faults` says of them. Both are (rows, observations)."""


class Rules:
    def __init__(self, settings: Settings, model: Model, limits: ModelLimits | None) -> None:
        self.by_name = settings.alerts or {}
        self.regions = read_regions(settings.regions) if settings.regions else {}
        self.observations = {name: not law.discrete for name, law in model.marginals.items()}
        """Whether each is continuous, so that it isn't expected to repeat a value."""
        texts = {f"alerts.{x}.when": rule.when for x, rule in self.by_name.items() if rule.when}
        nodes = read_conditions(model, self.regions, texts, limits) if texts or self.regions else []
        check_ranges(model, self.regions, nodes)
        self.conditions = Expectations(model, nodes) if nodes else None
        self._sensors_of_places = _sensors_of_places(model, nodes)
        self.watched = {
            name: self._sensors_of(name, rule.sensor, settings)
            for name, rule in self.by_name.items()
            if rule.sensor
        }
        """For each `sensor` rule, whether it is about each observation."""

    def _sensors_of(self, name: str, sensor: str, settings: Settings) -> list[bool]:
        known = self.observations
        if settings.targets:
            raise SettingsError(f"alerts.{name}.sensor: with `targets`, sensors aren't judged")
        chosen = [sensor in ("*", x, x.partition("[")[0]) for x in known]
        if not any(chosen):
            problem = f"the model has no observation {sensor!r}{suggestion(sensor, known)}"
            raise SettingsError(f"alerts.{name}.sensor: {problem}")
        return chosen

    @property
    def memory_bytes(self) -> int:
        """The trees, their copy among the conditions, and the lists in the settings."""
        return 3 * sum(region.tree.nbytes for region in self.regions.values())

    def widened(self, beliefs: Beliefs, noise_levels: Reals) -> Beliefs:
        """Undo, for regions' coordinates, the narrowing that lowered sensor noise has caused.

        A lower level shows that errors are small from one reading to the next. It says nothing of
        an error that lasts, as those of GPS do, and that would walk a moored ship over a fence.
        `noise_levels` is (beliefs, observations).
        """
        if beliefs.covariances is None or not self._sensors_of_places or noise_levels.min() >= 1:
            return beliefs
        scales = np.ones((beliefs.means.shape[1], len(noise_levels)))
        for column, sensors in self._sensors_of_places.items():
            scales[column] = 1 / noise_levels[:, sensors].max(axis=1).clip(max=1)
        scales = beliefs.for_each_part(scales).T
        covariances = beliefs.covariances * scales[:, :, None] * scales[:, None, :]
        return beliefs._replace(covariances=np.ascontiguousarray(covariances))

    def levels(self, names: Sequence[str], evidence: Evidence) -> Reals:
        """Return (names, rows) levels of all the `when` rules or none, and then `status` rules."""
        chances = np.empty((0, len(evidence.statuses)))
        if not (names and evidence.statuses):
            return np.empty((len(names), len(evidence.statuses)))
        if self.by_name[names[0]].when:
            assert self.conditions and evidence.beliefs
            chances = self.conditions.chances(evidence.beliefs)
        wanted = (self.by_name[name].status for name in names[len(chances) :])
        others = [list(map(status.__eq__, evidence.statuses)) for status in wanted]
        return np.vstack([chances, *others]) if others else chances


def _sensors_of_places(model: Model, nodes: Sequence[Node]) -> dict[int, list[int]]:
    """Return, for each column in a region's coordinates, the observations that read it."""
    places = {state.value for state in leaves(leaves(nodes, REGION), "state")}
    found: dict[int, list[int]] = {}
    for at, law in enumerate(model.marginals.values() if places else ()):
        for name in places & {state.value for state in leaves(law.parameters(), "state")}:
            found.setdefault(model.columns.index(name), []).append(at)
    return found
