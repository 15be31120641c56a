"""How much work rescues and rivals may do for any one row."""

from collections.abc import Iterable

from nestrack.algorithms.base import MOST_EVALUATIONS, Filter
from nestrack.algorithms.gaussian.gaussian_sum import GaussianBelief, GaussianSum
from nestrack.algorithms.particle.tempering import MOST_TEMPERED
from nestrack.algorithms.switching import Switching
from nestrack.control.stepping import MOST_EFFORT, FilterState, Reading

# A large filter may go past MOST_EVALUATIONS, up to so many ordinary steps.
_MOST_STEPS = 32
_RESCUE_BYTES = 2**23
# Wild rows cost three steps each. This many leave room for a few rivals after the usual way.
_STEPS_TO_COMPARE = 8


def rescue_effort(algorithm: Filter) -> int:
    """Return how many times larger a rescue's cloud is."""
    return min(MOST_EFFORT, max(2, _RESCUE_BYTES // algorithm.belief_bytes))


class RowBudget:
    """The evaluations that are left for the present row.

    Particles are paid for beforehand. A Gaussian sum adapts its size, so it is charged as it goes.
    """

    def __init__(self, algorithm: Filter) -> None:
        self._particles = 0 if isinstance(algorithm, GaussianSum) else algorithm.particle_count
        self._switches = isinstance(algorithm, Switching)
        gaussian = algorithm.running(None)
        self._per_gaussian = gaussian.evaluations_each if isinstance(gaussian, GaussianSum) else 0
        self._most = self.left = max(MOST_EVALUATIONS, _MOST_STEPS * self._particles)
        self._substeps = 1

    def renew(self, after: FilterState) -> None:
        """Begin a row. Recent ones are taken to need as many sub-steps as it did."""
        self.left, self._substeps = self._most, after.belief.substeps if after.belief else 1

    def _cost(self, reading: Reading) -> int:
        size = self._particles * reading.effort * (reading.sampled or not self._switches)
        rounds = reading.rounds if reading.observed else 0
        return size * self._substeps + rounds * min(size, MOST_TEMPERED)

    def pay(self, readings: Iterable[Reading]) -> bool:
        """Take the most that some readings' particles can cost, or tell that too little is left."""
        cost = sum(map(self._cost, readings))
        if affordable := cost <= self.left:
            self.left -= cost
        return affordable

    def effort_to_compare(self, readings: Iterable[Reading], wanted: int) -> int:
        """Return the effort, up to that `wanted`, at which rivals for plain rows are affordable."""
        cost = _STEPS_TO_COMPARE * sum(map(self._cost, readings))
        return min(wanted, max(self.left // max(cost, 1), 1))

    def charge_again(self, reading: Reading) -> None:
        """Take the cost of one more step of a reading, which could not be foreseen."""
        self.left -= self._cost(reading)

    def charge(self, filtered: FilterState) -> bool:
        """Take what the step to a state cost, if it was a sum's; tell whether anything is left."""
        if isinstance(filtered.belief, GaussianBelief):
            self.left -= (
                self._per_gaussian * filtered.belief.gaussians_handled * filtered.belief.substeps
            )
        return self.left >= 0
