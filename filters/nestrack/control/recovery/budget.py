"""How much work recovery may do: for any one row, and on average."""

from collections.abc import Iterable

from nestrack.algorithms.base import Filter
from nestrack.algorithms.particle.tempering import MOST_TEMPERED
from nestrack.control.stepping import MOST_EFFORT, Reading

# One row's recovery evaluates no more particles than this, or than so many ordinary rows do.
MOST_EVALUATIONS, _MOST_ROWS = 2_000_000, 32
_RESCUE_BYTES = 2**23


def rescue_effort(algorithm: Filter) -> int:
    """Return how many times larger a rescue's cloud is."""
    return min(MOST_EFFORT, max(2, _RESCUE_BYTES // algorithm.belief_bytes))


class RowBudget:
    """The evaluations that are left for the present row. Work is paid for before it is done."""

    def __init__(self, algorithm: Filter) -> None:
        self._particles = algorithm.particle_count
        self.most = self.left = max(MOST_EVALUATIONS, _MOST_ROWS * self._particles)

    def cost(self, readings: Iterable[Reading]) -> int:
        """Return the most that these readings can take."""
        sizes = ((self._particles * x.effort, x.rounds) for x in readings)
        return sum(size + rounds * min(size, MOST_TEMPERED) for size, rounds in sizes)

    def pay(self, readings: Iterable[Reading], times: int = 1) -> bool:
        """Take the cost of filtering some readings, or tell that there isn't enough left."""
        cost = times * self.cost(readings)
        if affordable := cost <= self.left:
            self.left -= cost
        return affordable
