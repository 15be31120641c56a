"""A model as data, and the limits on its size."""

import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    WithJsonSchema,
)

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


def _as_number(value: Any) -> float:
    """YAML 1.1 reads 1e-3 as text, so a number may come as that."""
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError("must be a finite number")


def _as_parameter(value: Any) -> Any:
    """Return a number, or lists of numbers."""
    left = itertools.count(_MOST_ENTRIES, -1)

    def read(entry: Any, depth: int) -> Any:
        entry = _plain(entry)
        if not isinstance(entry, list | tuple):
            return _as_number(entry)
        if not entry or depth == 3:
            raise ValueError("must be a number, or lists of numbers up to three deep")
        # The same list may stand in many places, as a YAML alias does.
        if min(next(left) for _ in entry) < 0:
            raise ValueError("has too many entries; use a table")
        return [read(inner, depth + 1) for inner in entry]

    return read(value, 0)


def _as_input(value: Any) -> float | str | None:
    if isinstance(value, str):
        try:
            float(value)
        except ValueError:
            value.encode()
            return value
    return None if value is None else _as_number(value)


def _as_held(value: Any) -> Any:
    is_vector = isinstance(value := _plain(value), list | tuple)
    return _as_parameter(value) if is_vector else _as_input(value)


def _plain(value: Any) -> Any:
    """Return NumPy arrays, alone or in a list, as lists."""
    if isinstance(value, list) and value and hasattr(value[0], "tolist"):
        return [_plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _numbers(depth: int, least: int = 1) -> WithJsonSchema:
    """Describe a number (0 deep) or nested lists of them, which pydantic is not asked to walk."""
    forms: list[dict[str, Any]] = [{"type": "number"}]
    for _ in range(depth):
        forms.append({"type": "array", "items": forms[-1]})
    return WithJsonSchema({"anyOf": forms[least:]})


_MOST_ENTRIES = 1_000_000
EQUATIONS = (
    *("initial", "let", "transition", "rates", "diffusion", "jumps"),
    *("observe", "constraints", "proposal", "outputs"),
)
Expression = Annotated[str | int | float, BeforeValidator(_as_expression)]
_Name = Annotated[str, Field(min_length=1, max_length=128)]
_Equations = dict[_Name, Expression]
_Range = Annotated[list[Expression | None], Field(min_length=2, max_length=3)]


class NoiseSpec(BaseModel):
    """Zero-mean, jointly Gaussian noises."""

    model_config = ConfigDict(extra="forbid")

    names: list[_Name] = Field(min_length=1)
    cov: list[list[Expression]] = Field(description="Symmetric; may be singular.")


class TableSpec(BaseModel):
    """A function given by its values on a grid. From Python, NumPy arrays do for the lists."""

    model_config = ConfigDict(extra="forbid")

    axes: Annotated[Any, PlainSerializer(_plain), _numbers(2)] = Field(
        default=None, description="One to three rising lists."
    )
    values: Annotated[Any, PlainSerializer(_plain), _numbers(3)] = Field(
        default=None, description="Nested lists, the first axis outermost."
    )
    method: Literal["linear", "previous", "nearest", "cubic"] = "linear"
    file: str | None = Field(
        default=None, description="The command line and the client read it; the server never does."
    )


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
    indices: dict[_Name, Annotated[int, Field(ge=1)]] = Field(
        default_factory=dict, description="How many values each takes, from 0."
    )
    params: dict[_Name, Annotated[Any, BeforeValidator(_as_parameter), _numbers(3, 0)]] = Field(
        default_factory=dict, description="Tunable constants, or lists of them."
    )
    tables: dict[_Name, TableSpec] = Field(default_factory=dict)
    inputs: dict[_Name, Annotated[list[float] | float | str | None, BeforeValidator(_as_held)]] = (
        Field(
            default_factory=dict,
            description="Held values; null if a row must give the first; or a reading to copy.",
        )
    )
    increments: list[_Name] = Field(default_factory=list, description="Inputs that apply once.")
    attributes: dict[_Name, Annotated[float | str, BeforeValidator(_as_input)]] = Field(
        default_factory=dict,
        description="Values of one row or detection: a default, or an observation to copy.",
    )
    initial: _Equations = Field(min_length=1, description="Each state at the first row's time.")
    noise: list[NoiseSpec] = Field(default_factory=list)
    let: _Equations = Field(default_factory=dict, description="Named expressions, in any order.")
    transition: _Equations = Field(default_factory=dict, description="Each state's next value.")
    rates: _Equations = Field(default_factory=dict, description="Each state's time derivative.")
    diffusion: _Equations = Field(default_factory=dict, description="Each state's noise per √s.")
    max_step: float | None = Field(
        default=None, gt=0, description="The longest RK4 step, in seconds; else chosen per move."
    )
    jumps: _Equations = Field(default_factory=dict, description="Added at the row's own time.")
    accumulators: list[_Name] | dict[_Name, _Name] = Field(
        default_factory=list,
        description="States that restart at 0 after any observation, or each after the one named.",
    )
    bounds: dict[_Name, _Range] = Field(
        default_factory=dict, description="[lo, hi] of states and observations; null for no end."
    )
    observe: _Equations = Field(default_factory=dict, description="Each sensor's distribution.")
    constraints: _Equations = Field(
        default_factory=dict, description="Distributions that are read as 0 on each row that moves."
    )
    angles: list[_Name] = Field(default_factory=list, description="What wraps, in radians.")
    proposal: _Equations = Field(default_factory=dict, description="What to draw states from.")
    outputs: _Equations = Field(default_factory=dict, description="Functions of the state.")
    internal: list[_Name] = Field(default_factory=list, description="States that no reply has.")
    advice: dict[Annotated[str, Field(max_length=1000)], Expression] = Field(
        default_factory=dict, description="Texts that the diagnostics give while a condition holds."
    )
    linearise: bool = Field(
        default=False, description="Let Kalman filters expand the equations about the estimate."
    )
    targets: dict[str, Any] | None = Field(
        default=None, description="Defaults for the setting; the model is then one of many targets."
    )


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
    table_values: int = Field(default=4_000_000, ge=1, description="Values in all tables.")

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
    limits.require("observations", len(spec.observe) + len(spec.constraints), "observations")
    equations = [getattr(spec, section) for section in EQUATIONS]
    sections = ("indices", "params", "tables", "inputs", "increments", "initial", "let", "observe")
    names = sum(len(getattr(spec, section)) for section in (*sections, "attributes", "outputs"))
    names += sum(len(group.names) for group in spec.noise)
    limits.require("names", names, "names")
    rows = [section.values() for section in (*equations, spec.advice)]
    rows += [*spec.bounds.values(), *(row for group in spec.noise for row in group.cov)]
    length = sum(len(x) if isinstance(x, str) else 1 for row in rows for x in row if x)
    limits.require("total_length", length, "characters of equations")
