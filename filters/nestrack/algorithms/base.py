"""The interface that every filter has.

A filter holds no state of its own: a step turns one belief into a new one and changes neither.
Rewinding, late rows, trying every split and SPSA's probes all come down to keeping an old belief.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from nestrack.kernels.arrays import Reals
from nestrack.model import Model
from nestrack.model.tapes.scalars import ScalarLayout
from nestrack.settings import FilterSettings

Split = tuple[str, ...]
# At the end of a split, this makes groups share the outer states' noise rather than their values.
LOOSE = "~"

# What a row does to the state: draw it from `initial`, move it, or leave it.
START, MOVE, STAY = range(3)
# A step may use the random keys from its own up to, but not including, this many further.
KEYS_PER_STEP = 16


@dataclass(slots=True)
class Step:
    """All that a filter is told about one row."""

    motion: int
    scalars: Reals
    """Laid out by `ScalarLayout`."""
    observed: int
    """Bit i is set if the model's observation i is present."""
    key: int
    split: Split = ()
    """The outer states. With none, a nested filter moves each particle by itself."""
    guided: bool = False
    effort: int = 1
    """A multiple of the usual number of particles."""


@dataclass(slots=True, eq=False)
class Belief:
    """A filter's knowledge after a step. Nothing writes to its arrays once it is made."""

    arrays: tuple[Any, ...]
    """Whatever the filter needs."""
    loglik: float
    """The step's log predictive density; -inf if the belief is void, else all here is finite."""
    ess: float
    mean: list[float]
    """One per column of the model, states first. Angles are in (-pi, pi]."""
    std: list[float]


class Filter(ABC):
    """A filtering algorithm, set up for one model."""

    defaults: ClassVar[dict[str, Any]]
    """The filter settings that it takes, with their defaults."""
    nested: ClassVar[bool] = False
    """Whether it takes any split at any step."""

    def __init__(self, model: Model, settings: FilterSettings, splits: Sequence[Split]) -> None:
        """Raise SettingsError if the model doesn't suit, naming a filter that does.

        A filter may complete `settings`, as with what it derives from the model. It allocates
        nothing large here, since the server checks `belief_bytes` afterwards.
        """
        self.model = model
        self.settings = settings
        self.splits = list(splits)
        self.layout = ScalarLayout(model)

    @property
    @abstractmethod
    def particle_count(self) -> int:
        """How many particles a step evaluates."""

    @property
    @abstractmethod
    def belief_bytes(self) -> int:
        """The size of one belief. A step may need three times as much while it runs."""

    @abstractmethod
    def step(self, belief: Belief | None, step: Step) -> Belief:
        """Apply the step's motion, then weigh its observations. `belief` is None at the START."""

    def densities(self, belief: Belief) -> Reals | None:
        """Return each observation's own log predictive density, if the filter has them."""
        return None

    @abstractmethod
    def covariance(self, belief: Belief) -> Reals:
        """Return the (states, states) covariance, whose diagonal is `std` squared."""

    @abstractmethod
    def sample(self, belief: Belief, count: int, key: int) -> Reals:
        """Return equally weighted draws, as (columns, count)."""

    @abstractmethod
    def export(self, belief: Belief) -> list[Reals]:
        """Return the float64 arrays from which `rebuild` makes the same belief."""

    @abstractmethod
    def rebuild(self, arrays: list[Reals]) -> Belief:
        """Undo `export`, bit for bit except for `loglik`, which need only be finite.

        The arrays come from a user's snapshot: raise ValueError on any shape or value that
        `export` could not have given, since kernels check nothing.
        """
