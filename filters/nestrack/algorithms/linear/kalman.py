"""The Kalman filter (Kalman, 1960): the Rao-Blackwellized filter with nothing left to sample.

It is exact for a model that is linear in its states, with Gaussian noise. The coefficients and
noise levels may be any functions of time, inputs, parameters and states that are known for sure.
"""

from typing import Any, ClassVar

from nestrack.algorithms.linear.rbpf import (
    RBPF,
    general_kind,
    has_inner_state,
    linear_structure,
    obstacles,
)
from nestrack.errors import SettingsError
from nestrack.model.analysis.linear import LinearStructure


class Kalman(RBPF):
    defaults: ClassVar[dict[str, Any]] = {}

    def _divide(self) -> LinearStructure:
        model = self.model
        structure = linear_structure(model)
        if structure.sampled is None:
            return structure
        reason = obstacles(model, structure)
        reason = reason or f"{structure.sampled} has noise that is not Gaussian, or not added"
        fitting = "rbpf" if has_inner_state(model, structure) else general_kind(model)
        raise SettingsError(f"kalman needs a linear, Gaussian model, but {reason}; use {fitting}")
