"""The filters whose belief is mostly one Gaussian, in the form that a frame kernel takes."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from nestrack.algorithms.base import Belief, Filter
from nestrack.algorithms.gaussian.gaussian_sum import GaussianBelief, GaussianSum
from nestrack.algorithms.gaussian.programs import NO_PROGRAM
from nestrack.algorithms.linear.kalman import Kalman
from nestrack.kernels.core.arrays import NO_VECTOR, Ints, Reals
from nestrack.kernels.core.plans import bundle
from nestrack.kernels.frames.kalman_rows import brief_kalman_frame, kalman_frame
from nestrack.kernels.frames.sigma_rows import PROGRAMS, brief_sigma_frame, sigma_frame
from nestrack.kernels.gaussian.programs import BRANCH, DENSITY, OBSERVATION, SENSOR_SIZE, SENSORS
from nestrack.model.language.distributions import Normal

# The sensors that a row has are the bits of one number.
_MOST_SENSORS, _MOST_PATTERNS = 62, 256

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

    def numbers(self, scalars: Reals) -> Reals:
        """Return the filter's part of a frame kernel's numbers, under these parameters."""
        return NO_VECTOR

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


class _Sigma(OneGaussian):
    def __init__(self, algorithm: GaussianSum) -> None:
        self._filter, self._columns = algorithm, len(algorithm.kinds)
        self._patterns: dict[int, Ints | None] = {}
        self.size = self._columns * (1 + self._columns)
        self.work = 2000 + 20 * self._columns**3
        self.frame, self.brief_frame = sigma_frame, brief_sigma_frame

    @property
    def plan(self) -> Ints:
        algorithm = self._filter
        known = {bits: program for bits, program in self._patterns.items() if program is not None}
        programs = {id(program): program for program in known.values()}
        parts = dict(zip(programs, itertools.count(PROGRAMS)))
        return bundle(
            algorithm.programs.start,
            algorithm.programs.move,
            NO_PROGRAM,
            algorithm.kinds,
            [algorithm.most, self._columns * algorithm.has_bounds],
            [x for bits, program in known.items() for x in (bits, parts[id(program)])],
            *programs.values(),
        )

    def numbers(self, scalars: Reals) -> Reals:
        return self._filter.bounds(scalars).ravel()

    def learn_sensors(self, observed: int) -> bool:
        if not observed or observed in self._patterns or len(self._patterns) >= _MOST_PATTERNS:
            return False
        # Only normal sensors have scores. The others' diagnostics need draws.
        program, *mixtures = self._filter.programs.sensing(observed)
        sensors = program[program[SENSORS] : program[SENSORS + 1]].reshape(-1, SENSOR_SIZE)
        used = sensors[observed >> sensors[:, OBSERVATION] & 1 == 1]
        normal = not mixtures and (used[:, [DENSITY, BRANCH]] < 0).all()
        self._patterns[observed] = program if normal else None
        return bool(normal)

    def flattened(self, belief: Belief) -> Reals | None:
        if type(belief) is not GaussianBelief or belief.gaussians_handled > 1:
            return None
        return np.ravel(belief.arrays[1])

    def belief(self, gaussian: Reals) -> Belief:
        return self._filter.rebuild([np.ones(1), gaussian.reshape(1, -1, self._columns)])


def one_gaussian(algorithm: Filter) -> OneGaussian | None:
    """Return a filter's form for frames, if it has one. Sub-steps and accumulators need Python."""
    model = algorithm.model
    if model.rates or model.accumulators:
        return None
    if isinstance(algorithm, Kalman) and len(algorithm.structure.sensors) == len(model.observe):
        return _Linear(algorithm)
    algorithm = algorithm.running(None)
    if isinstance(algorithm, GaussianSum) and len(model.observations) <= _MOST_SENSORS:
        normal = any(isinstance(law, Normal) for law in model.observe.values())
        branches = len(algorithm.programs.motion) > 1 or algorithm.programs.has_switches
        return _Sigma(algorithm) if normal and not branches else None
    return None
