"""The filters whose belief is mostly one Gaussian, in the form that a frame kernel takes."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from nestrack.algorithms.base import Belief, Filter
from nestrack.algorithms.linear.kalman import Kalman
from nestrack.kernels.arrays import Ints, Reals
from nestrack.kernels.kalman_rows import brief_kalman_frame, kalman_frame

FrameKernel = Callable[[Ints, Reals, Reals, Ints, Reals, Reals, int], int]


class OneGaussian(ABC):
    """A frame kernel gives the same bits as its filter's `step`, on the rows that it takes."""

    size: int
    """How many floats the Gaussian has."""
    work: int
    """Roughly the nanoseconds that a row takes."""
    frame: FrameKernel
    brief_frame: FrameKernel
    """The same, keeping the GIL."""

    @property
    @abstractmethod
    def plan(self) -> Ints:
        """The filter's section of a frame kernel's plan."""

    @abstractmethod
    def flattened(self, belief: Belief) -> Reals | None:
        """Return a belief's Gaussian; None if it is anything else, or its step had to split it."""

    @abstractmethod
    def belief(self, gaussian: Reals) -> Belief:
        """Undo `flattened`."""

    def learn_sensors(self, observed: int) -> bool:
        """Add to the plan what a row with these observations needs. Tell if it lacked that."""
        return False


class _Linear(OneGaussian):
    def __init__(self, algorithm: Kalman) -> None:
        self._filter = algorithm
        self.size = algorithm.flat_size
        self.work = 300 + 2 * len(algorithm.structure.inner) ** 3
        self.frame, self.brief_frame = kalman_frame, brief_kalman_frame

    @property
    def plan(self) -> Ints:
        return self._filter.plan

    def flattened(self, belief: Belief) -> Reals:
        return self._filter.flattened(belief)

    def belief(self, gaussian: Reals) -> Belief:
        return self._filter.from_flat(gaussian)


def one_gaussian(algorithm: Filter) -> OneGaussian | None:
    """Return a filter's form for frames, if it has one. Sub-steps and accumulators need Python."""
    model = algorithm.model
    if model.rates or model.accumulators:
        return None
    if isinstance(algorithm, Kalman) and len(algorithm.structure.sensors) == len(model.observe):
        return _Linear(algorithm)
    return None
