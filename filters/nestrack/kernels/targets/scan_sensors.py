"""What the kernels know of the sensors that a detection has, and the noise of linear ones."""

import numba
import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INT, INTS, MATRIX, STACK, VECTOR, kernel, linked, piece
from nestrack.kernels.core.records import plain
from nestrack.kernels.gaussian.roots import column_length, wrapped
from nestrack.kernels.targets.affine import map_mean
from nestrack.kernels.targets.expectation import Expectation, noise_of
from nestrack.kernels.targets.linear_maps import NOISE, Noise, linked_noise_over

Sensors = tuple[Ints, Ints, Ints, Ints, Ints, Ints, Ints, bool, Noise]
"""The program of their expectation, the columns that it reads, the programs that weigh them (end
to end) and their bounds, the readings' places among the scalars, which of them are angles, and the
tape of the clutter's log intensity. Then whether all are normal: either independent and of a known
sd, or linear and with the `Noise` that follows."""
SENSORS = plain(*[INTS] * 7, numba.boolean, NOISE)


@kernel(NOISE, VECTOR, MATRIX, STACK, INT)
def _sensor_noise(
    noise: Noise, scalars: Reals, form: Reals, gaussians: Reals, names: int
) -> tuple[Reals, Reals]:
    """Return what `noise_over` does, for any linear sensors. `form` is their program's."""
    if len(noise[0]):
        return linked_noise_over(noise, scalars, gaussians, names)
    covariance, uneven = np.empty((names, names, 1)), np.empty(len(gaussians))
    covariance.fill(0.0)
    uneven.fill(0.0)
    for name in range(names):
        covariance[name, name, 0] = noise_of(form, names, name) ** 2
    return covariance, uneven


sensor_noise = linked(_sensor_noise, numba.types.Tuple([STACK, VECTOR]))


@piece
def expect_linearly(e: Expectation, form: Reals, gaussian: Reals, root: Reals) -> None:
    """Fill in the means and the spreads, given the readings' triangular root."""
    map_mean(form, gaussian, e.means)
    for name in range(len(e.means)):
        e.spreads[name] = column_length(root, 0, name + 1, name)
        if e.circular[name]:
            e.means[name] = wrapped(e.means[name])
