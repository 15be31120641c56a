"""Read a tracker's settings, and make the engine that they ask for."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from nestrack.engines.base import Engine
from nestrack.engines.fleet.engine import Fleet
from nestrack.engines.single import SingleTarget
from nestrack.errors import SettingsError, describe
from nestrack.model import Model, ModelLimits, ModelSpec
from nestrack.settings import OF_THE_TRACKER, Changes, Kind, Settings


def new_engine(
    asked: Settings, model: Model, kinds: Sequence[Kind], limits: ModelLimits | None
) -> Engine:
    if asked.targets is not None or model.spec.targets is not None:
        from nestrack.engines.targets import SeveralTargets  # Most never need its kernels.

        return SeveralTargets(for_an_engine(asked), model, limits)
    return (Fleet if asked.fleet else SingleTarget)(for_an_engine(asked), model, kinds)


def for_an_engine(settings: Settings) -> Settings:
    """Return settings without those that are the tracker's own."""
    return settings.model_copy(update=dict.fromkeys(OF_THE_TRACKER))


def with_own(resolved: Settings, asked: Settings) -> Settings:
    """Return an engine's settings, with the tracker's own put back."""
    own = {name: value for name in OF_THE_TRACKER if (value := getattr(asked, name))}
    return resolved.model_copy(update=own) if own else resolved


def read_changes(changes: dict[str, Any]) -> Changes:
    if isinstance(changes.get("model"), ModelSpec):
        changes = changes | {"model": changes["model"].model_dump()}
    try:
        return Changes.model_validate(changes)
    except ValidationError as error:
        raise SettingsError(describe(error)) from None


def read_settings(settings: Settings | Mapping[str, Any]) -> Settings:
    try:
        return settings if isinstance(settings, Settings) else Settings.model_validate(settings)
    except ValidationError as error:
        raise SettingsError(describe(error)) from None
