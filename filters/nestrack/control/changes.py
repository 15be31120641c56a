"""The settings that can change while a tracker runs."""

from typing import Any

from pydantic import Field, model_validator

from nestrack.settings import Settings, _Section


class TuningChanges(_Section):
    params: dict[str, tuple[float, float]] = Field(
        description="All the parameters to learn from here on, each with [low, high]."
    )


class Changes(_Section):
    """The settings that can change while a tracker runs."""

    params: dict[str, float] | None = Field(
        default=None, description="Those not named keep their values."
    )
    gate: float | None = Field(default=None, ge=0, lt=1)
    late: float | None = Field(default=None, ge=0)
    tuning: TuningChanges | None = None

    @model_validator(mode="before")
    @classmethod
    def _only_these(cls, given: Any) -> Any:
        for name in given if isinstance(given, dict) else ():
            if name in Settings.model_fields and name not in cls.model_fields:
                raise ValueError(f"{name} can't change; params, gate, late and tuning.params can")
        return given

    def applied_to(self, settings: Settings) -> Settings:
        changed = settings.model_copy(update=self.model_dump(include={"gate", "late"}))
        changed.params = settings.params | (self.params or {})
        if self.tuning:
            # A cost that was chosen to suit other parameters is chosen again.
            old = settings.tuning
            cost = old.cost if old.cost == "mse" or old.params.keys() & self.tuning.params else None
            changed.tuning = old.model_copy(update={"params": self.tuning.params, "cost": cost})
        return changed
