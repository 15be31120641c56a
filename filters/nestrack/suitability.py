"""Say which filters and splits suit a model, and why the others don't."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, Field

from nestrack.algorithms.registry import FILTERS, kinds_of
from nestrack.errors import SettingsError
from nestrack.model import Model, ModelLimits, ModelSpec, load_model
from nestrack.model.analysis.structure import derive_splits
from nestrack.resolution import resolve
from nestrack.settings import Settings

_NOTES = {
    "bootstrap": "takes any model",
    "dpf": "takes any model, with any split",
    "la-dpf": "takes any model, with any split",
    "ea-rbpf": "takes any model, with any split",
    "rbpf": "the inner states are linear and Gaussian, given the outer ones",
    "mpf": "the states fall into blocks, each with a filter of its own",
    "kalman": "the model is linear and Gaussian, so this filter is exact",
    "ukf": "its noise is continuous; right while the model is nearly linear over its spread",
    "gaussian-sum": "its noise is continuous, but for a few discrete modes",
    "enkf": "its states are continuous; meant for hundreds of them, each of which reads a few",
}


class FilterReport(BaseModel):
    """How one filter suits a model."""

    suitable: bool
    reason: str = Field(description="Why it suits; or why not, and a filter that does.")
    splits: list[list[str]] = Field(default=[], description="The outer states it would use.")
    blocks: list[list[str]] = Field(default=[], description="The blocks it would use.")


class ModelReport(BaseModel):
    """What a valid model declares, and what can filter it."""

    states: list[str]
    observations: list[str]
    params: dict[str, float]
    inputs: dict[str, float | None]
    increments: list[str]
    angles: list[str]
    rotations: list[str]
    outputs: list[str]
    default_filter: str = Field(description="What a session runs if its settings name no filter.")
    splits: list[list[str]] = Field(description="Outer states, derived from the model's structure.")
    filters: dict[str, FilterReport]


def check_model(
    model: str | Mapping[str, Any] | ModelSpec, limits: ModelLimits | None = None
) -> ModelReport:
    """Report on a built-in name or a model object; raise ModelError if it has a mistake."""
    built = load_model(model, limits)
    return ModelReport(
        states=list(built.states),
        observations=list(built.observations),
        params=built.params,
        inputs=built.inputs,
        increments=list(built.increments),
        angles=[
            x for x in dict.fromkeys((*built.states, *built.observations)) if x in built.angles
        ],
        rotations=list(built.rotations),
        outputs=list(built.outputs),
        default_filter="auto",
        splits=derive_splits(built),
        filters={kind: _try_filter(built, kind) for kind in ("auto", *FILTERS)},
    )


def _try_filter(model: Model, kind: str) -> FilterReport:
    """Set the filter up as a session would, so that the two can't disagree."""
    asked = Settings.model_validate({"model": "", "filter": {"kind": kind}})
    try:
        if model.spec.targets is not None:
            from nestrack.algorithms.targets.resolution import resolve_targets  # Slow to import.

            own = resolve_targets(asked, model, None)[2]
            return FilterReport(suitable=True, reason=f"it runs {own} on each of several targets")
        settings, algorithm = resolve(asked, model)
    except SettingsError as error:
        return FilterReport(suitable=False, reason=error.detail)
    splits = [list(split) for split in algorithm.splits]
    blocks = settings.filter.blocks or []
    reason = _NOTES.get(kind) or f"takes any model; here it runs {' or '.join(kinds_of(algorithm))}"
    return FilterReport(suitable=True, reason=reason, splits=splits, blocks=blocks)
