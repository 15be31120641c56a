"""The model language. Importing it does not import numba."""

from collections.abc import Mapping
from typing import Any

from nestrack.model.catalog import builtin_names, builtin_spec, ring
from nestrack.model.language.model import Model
from nestrack.model.language.spec import ModelLimits, ModelSpec, read_spec

__all__ = [
    "Model",
    "ModelLimits",
    "ModelSpec",
    "builtin_names",
    "builtin_spec",
    "load_model",
    "ring",
]


def load_model(
    model: str | Mapping[str, Any] | ModelSpec, limits: ModelLimits | None = None
) -> Model:
    """Build a model from a built-in name or a model object, or raise ModelError."""
    return Model(read_spec(builtin_spec(model) if isinstance(model, str) else model), limits)
