"""A tracker's settings. What is left as None is resolved from the model."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

import orjson
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_serializer,
    model_validator,
)
from pydantic_core.core_schema import SerializerFunctionWrapHandler

from nestrack.errors import SettingsError

Kind = Literal[
    "auto",
    "bootstrap",
    "dpf",
    "la-dpf",
    "ea-rbpf",
    "rbpf",
    "mpf",
    "kalman",
    "ukf",
    "gaussian-sum",
    "enkf",
]
Resampling = Literal["systematic", "stratified", "residual", "multinomial"]
_Count = Annotated[int, Field(ge=1, le=2**30)]
_Text = Annotated[str, Field(max_length=100_000)]
_Names = Annotated[list[str], Field(max_length=100_000)]
MOST_REGIONS, MOST_VERTICES, MOST_ALERTS = 1000, 500_000, 1000
OF_THE_TRACKER = ("regions", "alerts", "keep")
"""The settings that no engine reads."""


def entries(name: str, value: Any, place: tuple[int, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Yield a value by its name; or the entries of a vector or matrix, as `v[0]` or `m[1,2]`."""
    value = value.tolist() if getattr(value, "ndim", 0) else value
    if isinstance(value, list | tuple) and value and len(place) < 3:
        for at, entry in enumerate(value):
            yield from entries(name, entry, (*place, at))
    else:
        yield f"{name}[{','.join(map(str, place))}]" if place else name, value


def _flat(given: Any) -> Any:
    if not isinstance(given, Mapping):
        return given
    return {key: x for name, value in given.items() for key, x in entries(name, value)}


def _as_geojson(shape: Any) -> Any:
    """Return plain JSON data, also of tuples, arrays and the shapes of Shapely and its like."""
    shape = getattr(shape, "__geo_interface__", shape)
    try:
        return orjson.loads(orjson.dumps(shape, default=lambda array: array.tolist()))
    except TypeError:
        raise ValueError("must be GeoJSON") from None


_Params = Annotated[dict[str, float], BeforeValidator(_flat)]
_Label = Annotated[str, Field(min_length=1, max_length=128, pattern=r"^[^\x00-\x1f\x7f]*$")]
_GeoJSON = Annotated[dict[str, Any], BeforeValidator(_as_geojson)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    @model_serializer(mode="wrap")
    def _without_unset(self, dump: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        # Without a return annotation, the JSON schema stays that of the fields.
        return {key: value for key, value in dump(self).items() if value is not None}


class FilterSettings(_Section):
    """Which filter runs, and how large it is."""

    kind: Kind | None = None
    particles: _Count | None = Field(default=None, description="bootstrap: in all; mpf: per block.")
    outer: _Count | None = Field(default=None, description="Groups, or Kalman filters in rbpf.")
    inner: _Count | None = Field(default=None, description="Particles in each group.")
    candidates: _Count | None = Field(
        default=None, description="la-dpf: outer draws tried per group."
    )
    candidate_inner: _Count | None = Field(
        default=None, description="la-dpf: particles per candidate."
    )
    proposal: Literal["mixture", "gaussian"] | None = Field(
        default=None, description="dpf: outer draws."
    )
    blocks: list[_Names] | None = Field(
        default=None, description="The states that each get a cloud of their own."
    )
    sweeps: int | None = Field(default=None, ge=1, le=20, description="mpf: exchanges per row.")
    components: int | None = Field(
        default=None, ge=1, le=1024, description="gaussian-sum: the most that it keeps."
    )
    members: int | None = Field(
        default=None, ge=2, le=100_000, description="enkf: the size of the ensemble."
    )
    radius: float | None = Field(
        default=None,
        gt=0,
        description="enkf: how far a reading reaches, in steps of the model's dependency graph.",
    )
    resampling: Resampling | None = None
    resample_below: float | None = Field(default=None, ge=0, le=1, description="An ESS fraction.")


class OrderingSettings(_Section):
    """Which states are outer, and how that is chosen."""

    policy: Literal["exp3", "hedge", "fixed"] | None = None
    splits: list[_Names] | None = Field(default=None, min_length=1, max_length=16)
    gamma: float | None = Field(
        default=None, gt=0, le=1, description="Exp3's share of exploration."
    )
    eta: float | None = Field(default=None, gt=0, le=100, description="The learning rate.")
    reward: Literal["ess", "likelihood", "prediction"] | None = None


class TuningSettings(_Section):
    """What SPSA tunes."""

    proposal: Literal["prior", "guided", "auto"] | None = None
    params: dict[str, tuple[float, float]] = Field(
        default_factory=dict, description="Model parameters to learn, each with [low, high]."
    )
    cost: Literal["likelihood", "ess", "mse"] | None = None


class FleetSettings(_Section):
    """Makes a session track many things with one model. Each row then has a `key`."""

    idle: float | None = Field(
        default=None, gt=0, description="Forget a member after so many seconds of stream time."
    )
    max: _Count = Field(default=100_000, description="The most members at one time.")


class ClutterSettings(_Section):
    """False detections."""

    rate: Annotated[float, Field(ge=0, le=1e9)] | _Text = Field(
        default=0.0, description="How many a scan has on average; or an expression of the inputs."
    )
    observe: dict[Annotated[str, Field(min_length=1, max_length=128)], _Text] = Field(
        default_factory=dict, description="The distribution of each observation in one."
    )


class HiddenSettings(_Section):
    """Spells in which a target is out of sight."""

    rate: float = Field(ge=0, le=1e9, description="How often a second a target goes out of sight.")
    lasts: float = Field(gt=0, le=1e9, description="For how many seconds, on average.")


class TargetSettings(_Section):
    """Makes a session track an unknown number of targets. Rows then have `detections`."""

    detection: Annotated[float, Field(ge=0, le=1)] | _Text = Field(
        default=0.9, description="The chance in a scan; or an expression of the state and inputs."
    )
    survival: float = Field(default=0.99, gt=0, le=1, description="The chance of lasting a second.")
    births: float = Field(default=0.05, ge=0, le=1e9, description="New targets per second.")
    at_start: float = Field(
        default=1.0, ge=0, le=1e9, description="The expected number at the first row."
    )
    clutter: ClutterSettings = Field(default_factory=ClutterSettings)
    confirm: float = Field(
        default=0.5, gt=0, le=1, description="The existence at which a track is reported."
    )
    max_tracks: int | None = Field(
        default=None, ge=1, le=1_000_000, description="The most that are kept, faint ones included."
    )
    odds: _Text | None = Field(
        default=None,
        description="An expression of a detection's attributes: how much likelier they make a "
        "target than clutter.",
    )
    hidden: HiddenSettings | None = None
    shift: _Names | None = Field(
        default=None, description="States that all targets change by one unknown amount in a scan."
    )
    per_scan: list[Literal["survival", "births"]] | None = Field(
        default=None,
        max_length=2,
        description="Those that count per scan where scans are over a second apart. "
        "By default, those that are not given.",
    )

    def over(self, elapsed: float, scans: float = math.inf) -> tuple[float, float]:
        """Return the chance of lasting so long, and the expected births that are left by then.

        That time is so many usual gaps between `scans`. Two moves give what one does, and a
        second gives `survival` and `births` themselves.
        """
        paced = self.per_scan or ()
        dying = min(elapsed, scans if "survival" in paced else 1e100)
        arriving = min(elapsed, scans if "births" in paced else 1e100)
        decay = math.log(self.survival)
        if not decay * dying:
            return 1.0, min(self.births * arriving, 1e12)
        lived = math.expm1(decay * dying) / math.expm1(decay) * (arriving / dying)
        return math.exp(decay * dying), min(self.births * lived, 1e18)

    @property
    def usual_count(self) -> float:
        """The expected number of targets: at the start, or an hour on if that is more."""
        survival, births = self.over(3600)
        return max(self.at_start, survival * self.at_start + births)


class AlertRule(_Section):
    """When an alert is on. It has one of `when`, `silent`, `sensor` and `status`."""

    when: _Text | None = Field(
        default=None, min_length=1, description="A condition, which may call regions."
    )
    chance: float | None = Field(
        default=None,
        ge=0.5,
        le=1,
        description="when: on at this probability, 0.9 by default; off at 1 less it.",
    )
    silent: float | None = Field(
        default=None, gt=0, le=1e12, description="Seconds of stream time with no reading."
    )
    sensor: _Label | None = Field(
        default=None, description="An observation, or * for any, that is faulty."
    )
    status: Literal["ok", "outlier", "recovered", "lost"] | None = None
    delay: float | None = Field(
        default=None, ge=0, alias="for", description="Seconds for which it must hold first."
    )

    @model_serializer(mode="wrap")
    def _without_unset(self, dump: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        return {"for" if k == "delay" else k: x for k, x in dump(self).items() if x is not None}

    @model_validator(mode="after")
    def _has_one_kind(self) -> "AlertRule":
        if sum(x is not None for x in (self.when, self.silent, self.sensor, self.status)) != 1:
            raise ValueError("a rule needs exactly one of `when`, `silent`, `sensor` and `status`")
        if self.chance is not None and self.when is None:
            raise ValueError("`chance` goes only with `when`")
        if self.delay is not None and self.silent is not None:
            raise ValueError("`for` doesn't go with `silent`, which is itself a time")
        if self.when is not None:
            self.chance, self.delay = self.chance or 0.9, self.delay or 0.0
        return self


class Settings(_Section):
    """Everything that decides a tracker's replies, apart from its rows."""

    model: str | dict[str, Any] = Field(description="A built-in model's name, or a model object.")
    params: _Params = Field(default_factory=dict, description="Overrides the model's.")
    seed: int | None = Field(default=None, ge=0, lt=2**63, description="Random if left out.")
    filter: FilterSettings = Field(default_factory=FilterSettings)
    ordering: OrderingSettings | None = None
    tuning: TuningSettings = Field(default_factory=TuningSettings)
    recovery: bool | None = Field(
        default=None, description="Rescue the filter, and find a lost target."
    )
    adapt: bool | None = Field(
        default=None, description="Let noise levels differ from the stated ones if the rows do."
    )
    gate: float | None = Field(
        default=None, ge=0, lt=1, description="Set aside rarer observations."
    )
    late: float = Field(
        default=0, ge=0, description="Seconds by which a row may precede the newest."
    )
    covariance: bool = Field(default=False, description="Add `cov` to each estimate.")
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]] | None = Field(
        default=None,
        max_length=100,
        description="Add `quantiles` at these levels to each estimate.",
    )
    innovations: bool = Field(
        default=False, description="Add each reading's prediction to each estimate."
    )
    lag: float | None = Field(
        default=None,
        ge=0,
        description="Add `lagged`, the estimate of so many seconds ago.",
    )
    fleet: FleetSettings | None = None
    targets: TargetSettings | None = None
    time_unit: Literal["s", "ms", "us", "ns"] | None = Field(
        default=None, description="How a numeric `t` is meant. Replies give seconds."
    )
    regions: dict[_Label, _GeoJSON] | None = Field(
        default=None, max_length=MOST_REGIONS, description="GeoJSON polygons or multipolygons."
    )
    alerts: dict[_Label, AlertRule] | None = Field(default=None, max_length=MOST_ALERTS)
    keep: float | None = Field(
        default=None,
        gt=0,
        description="A server erases a row, its estimate and its events so many seconds after "
        "it arrived.",
    )


class TuningChanges(_Section):
    params: dict[str, tuple[float, float]] = Field(
        description="All the parameters to learn from here on, each with [low, high]."
    )


class Changes(_Section):
    """The settings that can change while a tracker runs."""

    model: str | dict[str, Any] | None = Field(
        default=None, description="States carry over by name; new ones start from `initial`."
    )
    params: _Params | None = Field(default=None, description="Those not named keep their values.")
    adapt: bool | None = None
    gate: float | None = Field(default=None, ge=0, lt=1)
    late: float | None = Field(default=None, ge=0)
    tuning: TuningChanges | None = None
    regions: dict[_Label, _GeoJSON | None] | None = Field(
        default=None, description="Those not named stay, and null removes one."
    )
    alerts: dict[_Label, AlertRule | None] | None = Field(
        default=None, description="Those not named stay, and null removes one."
    )
    keep: float | None = Field(default=None, gt=0, description="Null keeps rows for ever.")

    @model_serializer(mode="wrap")
    def _without_unset(self, dump: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        nulls = {"keep"} & self.model_fields_set
        return {key: x for key, x in dump(self).items() if x is not None or key in nulls}

    @model_validator(mode="before")
    @classmethod
    def _only_these(cls, given: Any) -> Any:
        for name in given if isinstance(given, dict) else ():
            if name in Settings.model_fields and name not in cls.model_fields:
                able = ", ".join(cls.model_fields).replace("tuning", "tuning.params")
                raise ValueError(f"{name} can't change; these can: {able}")
        return given

    def applied_to(self, settings: Settings) -> Settings:
        changed = settings.model_copy(
            update=self.model_dump(include={"adapt", "gate", "late", "keep"})
        )
        for name, most in (("regions", MOST_REGIONS), ("alerts", MOST_ALERTS)):
            merged = (getattr(settings, name) or {}) | (getattr(self, name) or {})
            kept = {key: value for key, value in merged.items() if value is not None}
            if len(kept) > most:
                raise SettingsError(f"{name}: {len(kept):,} in all; the limit is {most:,}", "limit")
            setattr(changed, name, kept or None)
        changed.params = settings.params | (self.params or {})
        if self.tuning:
            # A cost that was chosen to suit other parameters is chosen again.
            old = settings.tuning
            cost = old.cost if old.cost == "mse" or old.params.keys() & self.tuning.params else None
            changed.tuning = old.model_copy(update={"params": self.tuning.params, "cost": cost})
        return changed
