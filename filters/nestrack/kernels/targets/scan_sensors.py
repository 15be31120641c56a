"""What the kernels know of the sensors that a detection has, and the noise of linear ones."""

import numba
import numpy as np

from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.kernels.core.jit import INTS, array_piece, piece
from nestrack.kernels.core.records import plain
from nestrack.kernels.gaussian.roots import column_length
from nestrack.kernels.targets.expectation import Expectation, add_noise
from nestrack.kernels.targets.noise_roots import NOISE, Noise, linked_noise_roots

Sensors = tuple[Ints, Ints, Ints, Ints, Ints, Ints, Ints, bool, Noise]
"""The program of their expectation, the columns that it reads, the programs that weigh them (end
to end) and their bounds, the readings' places among the scalars, which of them are angles, and the
tape of the clutter's log intensity. Then whether all are normal: either independent and of a known
sd, or linear and with the `Noise` that follows."""
SENSORS = plain(*[INTS] * 7, numba.boolean, NOISE)


@array_piece
def sensor_roots(noise: Noise, scalars: Reals, gaussians: Reals, names: int) -> tuple[Reals, Reals]:
    """Return what `noise_roots` does, or empty arrays if the sensors have no `Noise`."""
    if len(noise[0]):
        return linked_noise_roots(noise, scalars, gaussians, names)
    return np.empty((0, names, names)), np.empty(0)


@piece
def add_any_noise(e: Expectation, form: Reals, roots: Reals, number: int) -> None:
    """Finish the expectation of linear sensors, with one of the roots if there are any."""
    if not len(roots):
        add_noise(e.joint, form, e.circular, e.means, e.spreads)
        return
    names, size = len(e.means), e.prior.shape[1]
    for name in range(names):
        for row in range(names):
            e.joint[size + row, name] = roots[number, row, name]
        e.spreads[name] = column_length(e.joint, 0, size + names, name)
