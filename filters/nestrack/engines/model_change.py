"""Go on with another model: the settings that suit it, and an engine that has the old beliefs."""

from __future__ import annotations

import math
from typing import Any

from nestrack.control.stepping import Purpose
from nestrack.engines.base import Engine, Reply
from nestrack.engines.fleet.engine import Fleet
from nestrack.engines.single import SingleTarget
from nestrack.errors import SettingsError
from nestrack.model import Model
from nestrack.posterior.carrying import Carrier
from nestrack.resolution import resolve
from nestrack.settings import FilterSettings, Settings

_OF_THE_OLD_MODEL = ("cov", "outputs", "quantiles", "lagged", "innovations", "adapted", "tuning")


def settings_for(model: Model, given: str | dict[str, Any], engine: Engine) -> Settings:
    """Return an engine's settings for another model. What had its default is resolved again."""
    old = engine.settings
    if old.targets or model.spec.targets is not None:
        raise SettingsError("model: tracks can't be carried over to or from `targets`")
    bare = Settings(model=old.model, seed=0, filter=FilterSettings(kind=old.filter.kind))
    usual = resolve(bare, engine.model)[0].model_dump(exclude={"model"})
    fields = old.model_dump(exclude={"model"})
    for name in ("filter", "ordering", "tuning"):
        own = fields.pop(name, {}).items()
        if chosen := {key: value for key, value in own if value != usual.get(name, {}).get(key)}:
            fields[name] = chosen
    fields.setdefault("filter", {})["kind"] = old.filter.kind
    for name in ("recovery", "adapt"):
        if fields.get(name) == usual.get(name):
            fields.pop(name, None)
    fields["params"] = {name: x for name, x in old.params.items() if name in model.params}
    tuning = fields.get("tuning", {})
    tuning["params"] = {name: x for name, x in old.tuning.params.items() if name in model.params}
    if not tuning["params"]:
        tuning.pop("cost", None)
    return Settings.model_validate({**fields, "model": given})


def carry_over(old: Engine, new: Engine) -> None:
    """Give a new engine the beliefs of an old one, which stays as it is."""
    if isinstance(old, Fleet) and isinstance(new, Fleet):
        carrier = _carrier(old.single, new.single)
        new.take_over(old, lambda latest: _carried(old.single, new.single, carrier, latest))
    else:
        assert isinstance(old, SingleTarget) and isinstance(new, SingleTarget)
        _carried(old, new, _carrier(old, new), {})


def _carrier(old: SingleTarget, new: SingleTarget) -> Carrier:
    return Carrier(old.target.stepper.filter, new.target.stepper.filter)


def _carried(old: SingleTarget, new: SingleTarget, carrier: Carrier, latest: Reply) -> Reply:
    now, stepper = old.target.now, new.target.stepper
    if now.belief is None:
        return latest
    held = carrier.inputs(now.held, now.belief)
    awaited = {name: math.nan for name, value in new.model.inputs.items() if value is None}
    scalars = stepper.varied({"t": now.t, **awaited, **held})
    belief = carrier(now.belief, scalars, stepper.key(old.target.count, Purpose.SAMPLE))
    new.target.start_from(belief, held, old.target)
    return restated(latest, new, old.target.count) if latest else latest


def restated(latest: Reply, engine: Engine, index: int) -> Reply:
    """Return the newest estimate in the terms of the engine that now has its belief."""
    kept = {name: value for name, value in latest.items() if name not in _OF_THE_OLD_MODEL}
    return kept | engine.forecast(0.0, index)
