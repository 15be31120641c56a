"""What a belief says beyond its mean and sd: the model's outputs, quantiles and separate modes."""

from nestrack.posterior.modes import find_modes
from nestrack.posterior.readout import Readout

__all__ = ["Readout", "find_modes"]
