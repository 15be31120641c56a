"""A session's `targets`, over those that its model carries."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from nestrack.errors import SettingsError, describe
from nestrack.model import Model
from nestrack.settings import TargetSettings

# What turns off each of these. Null would not last, since settings are stored without their nulls.
_OFF: dict[str, Any] = {"odds": "1", "hidden": {"rate": 0, "lasts": 1}, "shift": []}
_PACED = ("survival", "births")


def full_targets(asked: TargetSettings | Mapping[str, Any] | None, model: Model) -> TargetSettings:
    """Return new settings. Each key that is asked for replaces the model's, in `clutter` too."""
    own = dict(model.spec.targets or {})
    _read(own, "the model's targets")
    checked = asked if isinstance(asked, TargetSettings) else _read(asked or {}, "targets")
    given = checked.model_dump(exclude_unset=True)
    given |= {x: _OFF[x] for x in _OFF if x in own and x in checked.model_fields_set - given.keys()}
    if "clutter" in given and "clutter" in own:
        clutter = own["clutter"] | given["clutter"]
        observe = own["clutter"].get("observe", {}) | clutter.get("observe", {})
        given["clutter"] = clutter | {"observe": observe}
    paced = own.get("per_scan") or [name for name in _PACED if name not in own]
    given.setdefault("per_scan", [name for name in paced if name not in given])
    return _read(own | given, "targets")


def _read(given: Mapping[str, Any], place: str) -> TargetSettings:
    try:
        return TargetSettings.model_validate(given)
    except ValidationError as error:
        raise SettingsError(f"{place}.{describe(error)}") from None
