"""The interface that every filter has.

A filter holds no state of its own: a step turns one belief into a new one and changes neither.
Rewinding, late rows, trying every split and SPSA's probes all come down to keeping an old belief.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from nestrack.algorithms.mixtures import GaussianMixture
from nestrack.algorithms.state_space import StateSpace
from nestrack.errors import SettingsError
from nestrack.kernels.core import interrupts
from nestrack.kernels.core.arrays import Reals
from nestrack.model import Model
from nestrack.model.tapes.scalars import ELAPSED, ScalarLayout
from nestrack.model.tapes.substeps import Plan, Substeps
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
# A belief that ends this many times as far out as any trial path has met an instability.
ASTRAY = 1e9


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
    gate: float = 0.0
    adapt: bool = False
    recovery: bool = False
    """These three are the settings of those names, for a filter that is `self_adapting`."""
    substeps: int = 1
    """How many the move has, of which this is one."""


class Verdict(NamedTuple):
    """What a `self_adapting` filter made of a row."""

    status: str
    set_aside: int
    """The bits of the observations that were taken to be wild."""
    process: float
    """The factor in force on the stated sd of the process noise."""
    sensors: Reals
    """The same for each sensor."""


class Lagged(NamedTuple):
    """An earlier row's estimate, given all the rows since."""

    t: float
    mean: list[float]
    std: list[float]
    note: str = ""


class Widening(NamedTuple):
    """Independent noise that a search adds to a belief."""

    spread: Reals
    """(columns,): its sd."""
    bounds: Reals
    """(columns, 2): what each column must stay within."""


class Points(NamedTuple):
    values: Reals
    """(columns, points)"""
    weights: Reals
    """(points,), summing to 1. Where one is 0, the values may be anything."""


@dataclass(slots=True, eq=False)
class Belief:
    """A filter's knowledge after a step. Nothing writes to its arrays once it is made.

    This is what every belief shows. Each filter has a subclass that adds the distribution itself.
    """

    loglik: float
    """The step's log predictive density. Unless it is -inf, everything here is finite."""
    ess: float
    """The effective sample size as a fraction; 1 for a filter without weights."""
    mean: list[float]
    """One per column of the model, states first. Angles are in (-pi, pi]."""
    std: list[float]
    note: str = field(default="", kw_only=True)
    """What the row's reply should say about how it was reached."""
    substeps: int = field(default=1, kw_only=True)
    """How many its row took."""
    lost: bool = field(default=False, kw_only=True)
    """Whether its row's move could not be followed, so that it is not to be trusted."""

    @property
    def is_impossible(self) -> bool:
        """Whether nothing survived its step, so that it describes no distribution."""
        return self.loglik == -math.inf

    @property
    def nbytes(self) -> int:
        """The size of its arrays."""
        return sum(_nbytes(getattr(self, x.name)) for x in fields(self))

    def __deepcopy__(self, memo: object) -> "Belief":
        return self


def _nbytes(value: object) -> int:
    if isinstance(value, tuple | list) and value and not isinstance(value[0], float):
        return sum(map(_nbytes, value))
    return getattr(value, "nbytes", 0)


def impossible() -> Belief:
    """Return the belief after a step that nothing survived."""
    return Belief(-math.inf, 0.0, [], [])


def refuse_rotations(model: Model, what: str) -> None:
    """Raise SettingsError if a model has a rotation, which something can't take."""
    for name in (*model.rotations, *model.rotation_readings):
        raise SettingsError(f"{what} can't take the rotation {name}; use auto or bootstrap")


class Filter(ABC):
    """A filtering algorithm, set up for one model."""

    defaults: ClassVar[dict[str, Any]]
    """The filter settings that it takes, with their defaults."""
    nested: ClassVar[bool] = False
    """Whether it takes any split at any step."""
    has_cloud: ClassVar[bool] = False
    """Whether it weighs particles of full states, so that it can use a proposal and `effort`."""
    can_widen: ClassVar[bool] = True
    """Whether it has `step_widened`."""
    self_adapting: ClassVar[bool] = False
    """Whether its own step deals with wild readings and wrong noise levels, and has a `verdict`."""
    group_size = 1
    """How many consecutive particles share their outer states."""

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

        Only the last sees the observations; `finish` takes it in place of `step`. After a move
        that diverges, the state starts from `initial` again.
        """
        interrupts.check()
        finish = finish or self.step
        if self.substeps is None or belief is None or step.motion != MOVE:
            return finish(belief, step)
        plan = self.substeps.plan(step.scalars, belief.mean, belief.std)
        moved, last = belief, plan.scalars[-1]
        if len(plan.scalars) > 1 and not plan.diverges:
            step = replace(step, substeps=len(plan.scalars))
            moved, last = self._before_last_substep(belief, step, plan)
        if plan.diverges or moved.is_impossible:
            belief = finish(None, replace(step, motion=START, substeps=1))
            cause = plan.note or f"the rates diverge in a move of {step.scalars[ELAPSED]:g} s"
            belief.note, belief.lost = f"{cause}; the state restarted from `initial`", True
        else:
            belief = finish(moved, replace(step, scalars=last))
            belief.note, belief.lost = plan.note or belief.note, plan.lost or belief.lost
        belief.substeps = len(plan.scalars)
        return belief

    def _before_last_substep(self, belief: Belief, step: Step, plan: Plan) -> tuple[Belief, Reals]:
        """Return the belief before a move's last sub-step, and that one's scalars."""
        assert self.substeps
        unseen = replace(step, observed=0, guided=False, split=() if self.nested else step.split)
        if plan.stiff:
            first, last = self.substeps.instants(step.scalars)
            unseen.scalars = self.layout.unobserved(first)
            if carried := self.stiffly_moved(belief, unseen):
                return carried, last
        reach = ASTRAY * (plan.reach + max(belief.std))
        for scalars in self.layout.unobserved(plan.scalars[:-1]):
            interrupts.check()
            unseen.scalars, unseen.key = scalars, (unseen.key + _SUBSTEP_STRIDE) % 2**62
            if (belief := self.step(belief, unseen)).is_impossible:
                break
        astray = belief.is_impossible or max(map(abs, belief.mean)) > reach > 0
        return impossible() if astray else belief, plan.scalars[-1]

    def stiffly_moved(self, belief: Belief, first: Step) -> Belief | None:
        """Take a `first` sub-step of no length and then all the rates, if the filter has a way."""
        return None

    @cached_property
    def space(self) -> StateSpace:
        """That of the model's columns."""
        return StateSpace.of(self.model)

    @property
    def parts(self) -> tuple["Filter", ...]:
        """Itself; or a Gaussian sum and a particle filter, if those take turns in it."""
        return (self,)

    def running(self, belief: Belief | None) -> "Filter":
        """Return the filter that made a belief: this one, unless it switches between several."""
        return self

    def hand_over(self, belief: Belief | None, step: Step) -> "tuple[Filter, Belief | None]":
        """Return the filter that takes a step, and the belief in that filter's form."""
        return self, belief

    def step_widened(
        self, belief: Belief | None, step: Step, widening: Widening, key: int
    ) -> Belief:
        """Like `step`, but widen the moved belief, and weigh it in up to `step.rounds` stages."""
        if not widening.spread.any():
            return self.step(belief, step)
        moved = self.step(belief, replace(step, observed=0))
        return moved if moved.is_impossible else self.weigh_widened(moved, step, widening, key)

    def weigh_widened(self, moved: Belief, step: Step, widening: Widening, key: int) -> Belief:
        """Widen a moved belief and weigh it, for a filter that keeps the usual `step_widened`."""
        raise NotImplementedError

    def mixture(self, belief: Belief) -> GaussianMixture | None:
        """Return a belief as a sum of Gaussians, if that is what it is."""
        return None

    def points(self, belief: Belief) -> Points | None:
        """Return a belief's own weighted particles, if it keeps particles of full states."""
        return None

    def from_mixture(self, mixture: GaussianMixture, key: int = 0) -> Belief:
        """Return the belief that stands for a sum of Gaussians. `key` decides any draws."""
        return self.from_draws(lambda count: mixture.sample(count, key))

    def from_draws(self, draw: Callable[[int], Reals], effort: int = 1) -> Belief:
        """Return a sampler's belief, given a function for so many (columns, count) draws."""
        raise NotImplementedError

    @property
    def renewable_columns(self) -> Sequence[str]:
        """The columns that particles sample, in which resampling loses diversity."""
        return ()

    @property
    def independent_clouds(self) -> Sequence[Sequence[str]]:
        """The columns of each cloud that is resampled by itself. The particles are shared out."""
        return (self.model.columns,)

    def resampled(self, belief: Belief, change: Callable[[Reals], Reals], key: int) -> Belief:
        """Resample the particles, and pass their (columns, particles) values through a function."""
        return self.from_draws(lambda count: change(self.sample(belief, count, key)))

    def verdict(self, belief: Belief) -> Verdict | None:
        """Return what a `self_adapting` filter made of the row that led to a belief."""
        return None

    def keep_past(self, seconds: float) -> bool:
        """Have beliefs hold the states of so many seconds, for `lagged`; tell whether they can."""
        return False

    def lagged(self, belief: Belief) -> Lagged | None:
        """Return the estimate of the newest row that is as old as that, if there is one yet."""
        return None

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
