"""The filters whose belief is mostly one Gaussian, in the form that the row kernels take."""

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
from nestrack.kernels.gaussian.programs import BRANCH, DENSITY, OBSERVATION, SENSOR_SIZE, SENSORS
from nestrack.kernels.gaussian.reduction import CHEAP, reduce
from nestrack.kernels.rows.kalman_rows import brief_kalman_rows, kalman_room, kalman_rows
from nestrack.kernels.rows.kalman_series import kalman_series
from nestrack.kernels.rows.sigma_rows import brief_sigma_rows, sigma_room, sigma_rows
from nestrack.kernels.rows.sigma_series import sigma_series
from nestrack.kernels.rows.sigma_steps import PROGRAMS
from nestrack.kernels.rows.target_record import NO_FORM
from nestrack.model.language.distributions import Distribution, Normal

# The sensors that a row has are the bits of one number.
_MOST_SENSORS, _MOST_PATTERNS = 62, 256
_NARROW_TURN = 0.3

RowsKernel = Callable[[Ints, Reals, Reals, Reals, Ints, Reals, Reals, Reals, int, int, Reals], int]


class OneGaussian(ABC):
    """Its kernel gives the same bits as its filter's `step`, on the rows that it takes."""

    inner: list[int]
    """The columns that aren't known for sure. A Gaussian is the value of each column, and then
    the root of these."""
    is_linear: bool
    work: int
    """Roughly the nanoseconds that a row takes."""
    kernel: RowsKernel
    brief_kernel: RowsKernel
    """The same, keeping the GIL."""
    room_size: Callable[[Ints], int]
    series: Callable[[Ints, Reals, Reals, Reals, Reals, float, Reals, Reals], int]

    @property
    @abstractmethod
    def joint_rows(self) -> int:
        """How many rows the root of a move's joint has."""

    @abstractmethod
    def plan(self, with_joints: bool) -> Ints:
        """Return the filter's section of the kernels' plan."""

    @abstractmethod
    def flattened(self, belief: Belief) -> Reals | None:
        """Return a belief's Gaussian; None if it is anything else, or its step had to split it."""

    @abstractmethod
    def belief(self, gaussian: Reals) -> Belief:
        """Undo `flattened`."""

    def collapsed(self, belief: Belief) -> Reals | None:
        """Return the one Gaussian that matches a sum, unless that is wide in an angle."""
        return self.flattened(belief)

    def numbers(self, scalars: Reals) -> Reals:
        """Return the filter's part of the kernel's numbers, under these parameters."""
        return NO_VECTOR

    def learn_sensors(self, observed: int) -> bool:
        """Add to the plan what a row with these observations needs. Tell if it lacked that."""
        return False


class _Linear(OneGaussian):
    def __init__(self, algorithm: Kalman) -> None:
        self._filter = algorithm
        self.inner = [algorithm.model.columns.index(x) for x in algorithm.structure.inner]
        self.is_linear = True
        self.work = 300 + 2 * len(algorithm.structure.inner) ** 3
        self.kernel, self.brief_kernel = kalman_rows, brief_kalman_rows
        self.room_size, self.series = kalman_room, kalman_series

    @property
    def joint_rows(self) -> int:
        return self._filter.move_sources

    def plan(self, with_joints: bool) -> Ints:
        return self._filter.plan

    def flattened(self, belief: Belief) -> Reals:
        return self._filter.flattened(belief)

    def belief(self, gaussian: Reals) -> Belief:
        return self._filter.from_flat(gaussian)


def _is_plain(law: Distribution) -> bool:
    return isinstance(law, Normal) and not law.scale().varying


class _Sigma(OneGaussian):
    def __init__(self, algorithm: GaussianSum) -> None:
        self._filter, self._columns = algorithm, len(algorithm.kinds)
        self._patterns: dict[int, Ints | None] = {}
        self._all = (1 << len(algorithm.model.observations)) - 1
        laws = algorithm.model.observe.values()
        self._has_one_program = len(laws) > 4 and all(map(_is_plain, laws))
        self.inner, self.is_linear = list(range(self._columns)), False
        self.work = 2000 + 20 * self._columns**3
        self.kernel, self.brief_kernel = sigma_rows, brief_sigma_rows
        self.room_size, self.series = sigma_room, sigma_series

    @property
    def joint_rows(self) -> int:
        return 2 * self._columns

    def plan(self, with_joints: bool) -> Ints:
        algorithm = self._filter
        known = {bits: program for bits, program in self._patterns.items() if program is not None}
        programs = {id(program): program for program in known.values()}
        parts = dict(zip(programs, itertools.count(PROGRAMS)))
        return bundle(
            algorithm.programs.start,
            algorithm.programs.move,
            NO_PROGRAM,
            algorithm.kinds,
            [algorithm.most, self._columns * algorithm.has_bounds, self._has_one_program],
            algorithm.programs.joint_move if with_joints else NO_PROGRAM,
            [
                x
                for bits, own in self._patterns.items()
                for x in (bits, parts.get(id(own), NO_FORM))
            ],
            *programs.values(),
        )

    def numbers(self, scalars: Reals) -> Reals:
        return self._filter.bounds(scalars).ravel()

    def learn_sensors(self, observed: int) -> bool:
        observed = self._all if self._has_one_program and observed.bit_count() > 1 else observed
        if not observed or observed in self._patterns:
            return False
        if len(self._patterns) >= _MOST_PATTERNS:
            self._patterns.clear()
        # Only normal sensors have scores. The others' diagnostics need draws.
        program, *mixtures = self._filter.programs.sensing(observed)
        sensors = program[program[SENSORS] : program[SENSORS + 1]].reshape(-1, SENSOR_SIZE)
        used = sensors[observed >> sensors[:, OBSERVATION] & 1 == 1]
        normal = not mixtures and (used[:, [DENSITY, BRANCH]] < 0).all()
        self._patterns[observed] = program if normal else None
        return True

    def flattened(self, belief: Belief) -> Reals | None:
        if type(belief) is not GaussianBelief or belief.gaussians_handled > 1:
            return None
        return np.ravel(belief.gaussians)

    def collapsed(self, belief: Belief) -> Reals | None:
        space = self._filter.programs.space
        turns = np.array(belief.std)[space.angles | space.rotations]
        if not isinstance(belief, GaussianBelief) or (turns > _NARROW_TURN).any():
            return None
        weights, gaussians = belief.weights.copy(), belief.gaussians.copy()
        reduce(weights, gaussians, space.kinds, 1, CHEAP)
        return np.ravel(gaussians[weights.argmax()])

    def belief(self, gaussian: Reals) -> Belief:
        return self._filter.rebuild([np.ones(1), gaussian.reshape(1, -1, self._columns)])


def one_gaussian(algorithm: Filter) -> OneGaussian | None:
    """Return a filter's form for the row kernels, if it has one. Sub-steps need Python."""
    model = algorithm.model
    if model.rates:
        return None
    if isinstance(algorithm, Kalman) and len(algorithm.structure.sensors) == len(model.observe):
        return _Linear(algorithm)
    algorithm = algorithm.running(None)
    if isinstance(algorithm, GaussianSum) and len(model.observations) <= _MOST_SENSORS:
        branches = len(algorithm.programs.motion) > 1 or algorithm.programs.has_switches
        return None if branches else _Sigma(algorithm)
    return None
