"""The two built-in models of the race, written again for NumPy and JAX (`xp`).

A state is a sequence of arrays, one per coordinate. `given` holds the numbers of one step.
"""

import math
from itertools import pairwise


class Dpf2d:
    states, scored, noises = ("x", "z"), 2, 2

    @staticmethod
    def given(rows):
        return [[before["t"], row["values"]["y"]] for before, row in pairwise(rows)]

    @staticmethod
    def start(noise):
        return noise[0], noise[1]

    @staticmethod
    def move(state, given, noise, xp):
        x, z = state
        bump, push = z / (1 + z * z), 8 * xp.cos(1.2 * (given[0] - 1))
        z_noise = 0.1 * noise[0] + math.sqrt(9.99) * noise[1]
        return x + bump + noise[0], x + 0.5 * z + 25 * bump + push + z_noise

    @staticmethod
    def log_likelihood(state, given, xp):
        x, z = state
        return -0.5 * (given[1] - xp.arctan(x) - z * z / 20) ** 2


class WheeledRobot:
    """Rows are a second apart. The heading is left unwrapped, which spares the peers some work."""

    states, scored, noises = ("x", "y", "theta"), 2, 4

    @staticmethod
    def given(rows):
        held, steps = {}, []
        for before, row in pairwise(rows):
            held |= before["values"]
            seen = held | row["values"]
            sighting = [seen[name] for name in ("beacon_x", "beacon_y", "range", "bearing")]
            steps.append([held["v"], held["omega"], *sighting])
        return steps

    @staticmethod
    def start(noise):
        return 0.3 * noise[0], 0.3 * noise[1], 0.1 * noise[2]

    @staticmethod
    def move(state, given, noise, xp):
        (x, y, theta), speed, turn = state, given[0], given[1]
        chord, course = (speed + 0.05 * noise[0]) * xp.sinc(turn / math.tau), theta + turn / 2
        return (
            x + chord * xp.cos(course) + 0.03 * noise[1],
            y + chord * xp.sin(course) + 0.03 * noise[2],
            theta + turn + 0.03 * noise[3],
        )

    @staticmethod
    def log_likelihood(state, given, xp):
        dx, dy = given[2] - state[0], given[3] - state[1]
        range_gap = given[4] - xp.sqrt(dx * dx + dy * dy)
        bearing_gap = given[5] - xp.arctan2(dy, dx) + state[2]
        bearing_gap = bearing_gap - math.tau * xp.rint(bearing_gap / math.tau)
        return -0.5 * ((range_gap / 0.12) ** 2 + (bearing_gap / 0.05) ** 2)


PROBLEMS = {"dpf-2d": Dpf2d, "wheeled-robot": WheeledRobot}
