"""The interface that every filter has.

A filter holds no state of its own: a step turns one belief into a new one and changes neither.
Rewinding, late rows, trying every split and SPSA's probes all come down to keeping an old belief.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from nestrack.kernels.core.arrays import Reals
from nestrack.model import Model
from nestrack.model.tapes.scalars import ELAPSED, ScalarLayout
from nestrack.model.tapes.substeps import MOST_SUBSTEPS, Substeps
from nestrack.settings import FilterSettings

Split = tuple[str, ...]
# At the end of a split, this makes groups share the outer states' noise rather than their values.
LOOSE = "~"

# What a row does to the state: draw it from `initial`, move it, or leave it.
START, MOVE, STAY = range(3)
# A step may use the random keys from its own up to, but not including, this many further.
KEYS_PER_STEP = 16
# What adapts its work to a row holds that to about as many evaluations of a particle.
MOST_EVALUATIONS = 2_000_000
# The keys of nearby rows are near each other, so sub-steps take theirs from far away.
_SUBSTEP_STRIDE = 0x278DDE6E5FD29F05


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
    rounds: int = 0
    """In a search or a rescue, the most rounds over which the observations are weighed."""
    sampled: bool = False
    """Where a Gaussian sum and particles take turns, whether it is the particles' turn."""


class Widening(NamedTuple):
    """Independent noise that a search adds to a belief."""

    spread: Reals
    """(columns,): its sd."""
    bounds: Reals
    """(columns, 2): what each column must stay within."""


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
    note: str = ""
    """What the row's reply should say about how it was reached."""
    substeps: int = 1
    """How many its row took."""

    def __deepcopy__(self, memo: object) -> "Belief":
        return self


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
        self.substeps = Substeps(model, model.rates, self.layout) if model.rates else None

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
        """Apply the step's motion, then weigh its observations. `belief` is None at the START.

        This is a single sub-step of a model with rates. To take a row, call `apply`.
        """

    def apply(
        self,
        belief: Belief | None,
        step: Step,
        finish: Callable[[Belief | None, Step], Belief] | None = None,
    ) -> Belief:
        """Take a whole row, in as many sub-steps as the model's rates need.

        Only the last sees the observations; `finish` takes it in place of `step`. A move that
        needs too many takes longer ones, and starts from `initial` again if those diverge.
        """
        finish = finish or self.step
        if self.substeps is None or belief is None or step.motion != MOVE:
            return finish(belief, step)
        wanted = self.substeps_wanted(belief, step.scalars)
        count = min(wanted, MOST_SUBSTEPS)
        unseen = replace(step, observed=0, guided=False, split=() if self.nested else step.split)
        blind = self.layout.unobserved(step.scalars) if count > 1 else step.scalars
        for number in range(count - 1):
            key = (step.key + (number + 1) * _SUBSTEP_STRIDE) % 2**62
            scalars = self.substeps.placed(blind, number, count)
            belief = self.step(belief, replace(unseen, scalars=scalars, key=key))
            if belief.loglik == -math.inf:
                break
        diverged = belief.loglik == -math.inf
        if not diverged:
            last = self.substeps.placed(step.scalars, count - 1, count)
            belief = finish(belief, replace(step, scalars=last))
        belief.substeps = count
        if wanted > count:
            note = f"a move of {step.scalars[ELAPSED]:g} s needs over {count:,} steps, the limit"
            if diverged:
                belief = finish(None, replace(step, motion=START))
                belief.note = f"{note}; longer ones diverged, so the state restarted from `initial`"
            else:
                belief.note = f"{note}; it took longer ones, which are less accurate"
        return belief

    def substeps_wanted(self, belief: Belief, scalars: Reals) -> int:
        """Return how many sub-steps a move from a belief needs."""
        return self.substeps.wanted(scalars, belief.mean, belief.std) if self.substeps else 1

    def running(self, belief: Belief | None) -> "Filter":
        """Return the filter that made a belief: this one, unless it switches between several."""
        return self

    def hand_over(self, belief: Belief | None, step: Step) -> "tuple[Filter, Belief | None]":
        """Return the filter that takes a step, and the belief in that filter's form."""
        return self, belief

    def weigh_widened(self, moved: Belief, step: Step, widening: Widening, key: int) -> Belief:
        """Widen a moved belief and weigh it. Only filters of Gaussians do; clouds are tempered."""
        raise NotImplementedError

    def densities(self, belief: Belief) -> Reals | None:
        """Return each observation's own log predictive density, if the filter has them."""
        return None

    def scores(self, belief: Belief) -> Reals | None:
        """Return each observation's standardised innovation, if the step has them; else NaN."""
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
