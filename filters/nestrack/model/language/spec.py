"""A model as data, and the limits on its size."""

import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from nestrack.errors import ModelError, describe
from nestrack.model.language.names import suggestion


def _as_expression(value: object) -> str | float:
    if isinstance(value, str):
        value.encode()  # Half a surrogate pair could not be echoed in an error message.
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError("must be a number, or an expression in a string")
    try:
        if math.isfinite(value):
            return int(value) if isinstance(value, int) and abs(value) < 2**53 else float(value)
    except OverflowError:
        pass
    raise ValueError("must be a finite number")


Expression = Annotated[str | int | float, BeforeValidator(_as_expression)]
_Name = Annotated[str, Field(min_length=1, max_length=128)]
_Equations = dict[_Name, Expression]


class NoiseSpec(BaseModel):
    """Zero-mean, jointly Gaussian noises."""

    model_config = ConfigDict(extra="forbid")

    names: list[_Name] = Field(min_length=1)
    cov: list[list[Expression]] = Field(description="Symmetric; may be singular.")


class ModelSpec(BaseModel):
    """A state-space model in the model language."""

    model_config = ConfigDict(
        extra="forbid",
        allow_inf_nan=False,
        json_schema_extra={
            "examples": [
                {
                    "initial": {"x": "normal(0, 1)"},
                    "transition": {"x": "normal(x, sqrt(dt))"},
                    "observe": {"y": "normal(x, 0.5)"},
                }
            ]
        },
    )

    description: str = Field(default="", max_length=100_000)
    params: dict[_Name, float] = Field(default_factory=dict, description="Tunable constants.")
    inputs: dict[_Name, float | None] = Field(
        default_factory=dict, description="Held values; null if a row must give the first."
    )
    increments: list[_Name] = Field(default_factory=list, description="Inputs that apply once.")
    initial: _Equations = Field(min_length=1, description="Each state at the first row's time.")
    noise: list[NoiseSpec] = Field(default_factory=list)
    let: _Equations = Field(default_factory=dict, description="Named expressions, in any order.")
    transition: _Equations = Field(default_factory=dict, description="Each state's next value.")
    observe: _Equations = Field(default_factory=dict, description="Each sensor's distribution.")
    angles: list[_Name] = Field(default_factory=list, description="What wraps, in radians.")
    proposal: _Equations = Field(default_factory=dict, description="What to draw states from.")


class ModelLimits(BaseModel):
    """Bounds on a model's size, and so on the time and memory that building it takes."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    states: int = Field(default=2_000, ge=1)
    observations: int = Field(default=4_000, ge=1)
    names: int = Field(default=50_000, ge=1, description="Declared names of every kind.")
    expression_length: int = Field(
        default=50_000, ge=1, description="Characters in one expression."
    )
    total_length: int = Field(
        default=400_000, ge=1, description="Characters in all; a number counts 1, and 0 none."
    )
    depth: int = Field(default=100, ge=1, le=200, description="Nesting within one expression.")
    nodes: int = Field(default=500_000, ge=1, description="Operations to build the whole model.")
    correlated: int = Field(
        default=200, ge=1, description="Noises or sensors correlated with each other."
    )

    def require(self, limit: str, size: int, what: str, equation: str | None = None) -> None:
        """Raise ModelError if `size` is over the limit of that name."""
        most = getattr(self, limit)
        if size > most:
            detail = f"{equation or 'the model'} has {size:,} {what}; the limit is {most:,}"
            raise ModelError(detail, "limit", equation=equation)


def read_spec(data: object) -> ModelSpec:
    """Return any JSON value as a spec, or raise ModelError."""
    if isinstance(data, ModelSpec):
        return data
    if not isinstance(data, Mapping):
        raise ModelError('a model is a built-in name, or an object with "initial" and "observe"')
    for key in data:
        if key not in ModelSpec.model_fields:
            name = str(key)[:60].encode(errors="replace").decode()
            raise ModelError(f"unknown key {name!r}{suggestion(name, ModelSpec.model_fields)}")
    # An empty section of a YAML file reads as null.
    given: dict[str, Any] = {key: value for key, value in data.items() if value is not None}
    try:
        return ModelSpec.model_validate(given)
    except ValidationError as error:
        place = ".".join(str(part)[:128] for part in error.errors()[0]["loc"])
        equation = place.encode(errors="replace").decode()
        raise ModelError(describe(error), equation=equation) from None


def check_size(spec: ModelSpec, limits: ModelLimits) -> None:
    """Refuse a model that is too large, before any work is done on it."""
    limits.require("states", len(spec.initial), "states")
    limits.require("observations", len(spec.observe), "observations")
    equations = (spec.initial, spec.let, spec.transition, spec.observe, spec.proposal)
    tables = (spec.params, spec.inputs, spec.initial, spec.let, spec.observe)
    lists = (spec.increments, *(group.names for group in spec.noise))
    names = sum(len(table) for table in tables) + sum(len(items) for items in lists)
    limits.require("names", names, "names")
    rows = [section.values() for section in equations] + [r for g in spec.noise for r in g.cov]
    length = sum(len(x) if isinstance(x, str) else 1 for row in rows for x in row if x)
    limits.require("total_length", length, "characters of equations")
