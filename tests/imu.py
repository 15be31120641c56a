"""An IMU that rests, and is then carried round a figure of eight. It made examples/imu.csv."""

import numpy as np
from scipy.spatial.transform import Rotation

FIELD, GRAVITY = np.array([0, 20, -44]), np.array([0, 0, 9.81])


def carried(seconds, seed=0, rate=50, mounting=None, fix_sd=0.05):
    """Return the log's columns, with a fix each second; and the true attitudes and positions."""
    generator, t = np.random.default_rng(seed), np.arange(seconds * rate) / rate
    mounting = Rotation.random(rng=generator) if mounting is None else mounting

    def pose(t):
        phase = 0.8 * np.logaddexp(0, 2 * (t - 4)) / 2
        place = np.column_stack([2 * np.sin(phase), np.sin(2 * phase), 0.1 * np.sin(3 * phase)])
        angles = np.column_stack([0.3 * np.sin(1.7 * phase), 0.2 * np.sin(phase), 0.5 * phase])
        return Rotation.from_euler("xyz", angles) * mounting, place

    # A sample is the mean over the time before it.
    step = 1 / rate
    (attitudes, positions), (middle, between) = pose(t), pose(t - step / 2)
    earlier, before = pose(t - step)
    acceleration = (positions - 2 * between + before) / (step / 2) ** 2
    vectors = {
        "g": ((earlier.inv() * attitudes).as_rotvec() / step + [0.004, -0.003, 0.002], 0.003),
        "a": (middle.inv().apply(acceleration + GRAVITY), 0.05),
        "m": (attitudes.inv().apply(FIELD), 0.5),
    }
    log = {"t": t}
    for letter, (values, sd) in vectors.items():
        log |= zip([letter + axis for axis in "xyz"], generator.normal(values, sd).T, strict=True)
    fixes = np.where((t % 1 == 0)[:, None], generator.normal(positions, fix_sd), np.nan)
    log |= zip(("east", "north", "up"), fixes.T, strict=True)
    return log, attitudes, positions
