"""What `ahrs` and `ins` are compared with."""

import numpy as np
from scipy.spatial.transform import Rotation

PERIOD = 0.007  # Between the rows of a BROAD trial.
GRAVITY = 9.797  # Where the car drove.
# For position, velocity, attitude, and the biases of the accelerometer and the gyro.
NOISE = np.repeat([0, 0.03, 0.002, 1e-3, 2e-5], 3)
PRIOR = np.repeat([0.1, 0.1, 0.15, 0.3, 0.2, 0.005], [3, 3, 2, 1, 3, 3])
FIX_SD, HEADING = 0.05, -np.pi / 2
ONE = np.eye(3)


def vqf(gyro, force, mag):
    """Laidig and Seel (2023), in C++ with its defaults."""
    from vqf import VQF

    quaternions = VQF(PERIOD).updateBatch(gyro, force, mag)["quat9D"]
    return Rotation.from_quat(quaternions, scalar_first=True)


def skew(v):
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def turn(v):
    angle, k = np.sqrt(v @ v) + 1e-30, skew(v)
    return ONE + np.sin(angle) / angle * k + 2 * (np.sin(angle / 2) / angle) ** 2 * k @ k


def eskf(t, gyro, force, fixes):
    """An error-state Kalman filter in NumPy, tuned to the drive. Returns positions and sds."""
    position, velocity, force_bias, gyro_bias = np.zeros((4, 3))
    attitude = turn(np.array([0, 0, HEADING]))
    covariance, noise, move = np.diag(PRIOR**2), np.diag(NOISE**2), np.eye(15)
    means, stds = np.zeros((2, len(t), 3))
    for k in range(1, len(t)):
        dt, push = t[k] - t[k - 1], attitude @ (force[k] - force_bias)
        velocity = velocity + (push - [0, 0, GRAVITY]) * dt
        position = position + velocity * dt
        move[0:3, 3:6], move[3:6, 6:9] = ONE * dt, -skew(push) * dt
        move[3:6, 9:12] = move[6:9, 12:15] = -attitude * dt
        attitude = attitude @ turn((gyro[k] - gyro_bias) * dt)
        covariance = move @ covariance @ move.T + noise * dt
        if fixes[k, 0] == fixes[k, 0]:
            gain = np.linalg.solve(covariance[:3, :3] + FIX_SD**2 * ONE, covariance[:3]).T
            error, kept = gain @ (fixes[k] - position), np.eye(15)
            kept[:, :3] -= gain
            covariance = kept @ covariance @ kept.T + FIX_SD**2 * gain @ gain.T
            position, velocity = position + error[:3], velocity + error[3:6]
            attitude = turn(error[6:9]) @ attitude
            force_bias, gyro_bias = force_bias + error[9:12], gyro_bias + error[12:]
        means[k], stds[k] = position, np.sqrt(covariance.diagonal()[:3])
    return means, stds
