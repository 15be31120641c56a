"""What `auto` runs, by the model's structure. It samples only what must be sampled.

1. Linear and Gaussian: the Kalman filter.
2. Too many coupled states for a full covariance: the local ensemble Kalman filter.
3. Continuous noise and a few discrete modes: a Gaussian sum, which hands over to particles while
   it stays full, if they can do better.
4. Counts, or many modes, beside linear states: the Rao-Blackwellized filter.
5. Other counts: the sum while they are large, and particles while they are small.
6. Otherwise particles alone.

Under one common cause, the particles are LA-DPF's, with a separate filter for each block.
"""

from collections.abc import Sequence
from contextlib import suppress

from nestrack.algorithms.base import Filter, Split, refuse_rotations
from nestrack.algorithms.ensemble.locality import locality_of
from nestrack.algorithms.ensemble.suitable import obstacle, sees_by_regression, stated
from nestrack.algorithms.gaussian.dependence import is_plainly_nonlinear
from nestrack.algorithms.gaussian.gaussian_sum import MOST_STATES, GaussianSum
from nestrack.algorithms.linear.rbpf import linear_structure
from nestrack.algorithms.multiple.blocks import partition
from nestrack.algorithms.nested.defaults import block_defaults
from nestrack.algorithms.registry import FILTERS
from nestrack.algorithms.switching import Switching
from nestrack.errors import SettingsError
from nestrack.model import Model
from nestrack.model.analysis.linear import LinearStructure
from nestrack.settings import FilterSettings, Kind

_SAMPLERS = ("bootstrap", "dpf", "la-dpf", "ea-rbpf", "mpf")
# Numbers of states. Conditioning a split takes cubic time.
_MOST_FOR_ONE_CLOUD, _MOST_FOR_NESTING = 12, 24
# A Kalman filter's row takes cubic time too, about 60 ms at this many.
_MOST_FOR_KALMAN = 500
# Beyond this a nonlinear model's full covariance costs tens of times an ensemble, and is no better.
_MOST_FOR_SIGMA_POINTS = 80
# An ensemble learns a few states that everything reads. With more, the model has no locality.
_MOST_HUBS = 20


def particle_kind(model: Model) -> Kind:
    """Return the filter for a model whose every state is to be sampled."""
    size = len(model.states)
    if size <= _MOST_FOR_ONE_CLOUD:
        return "bootstrap" if size == 1 else "la-dpf"
    with suppress(SettingsError):
        parts = partition(model)
        if parts.sparse and (parts.learnable or size > _MOST_FOR_NESTING):
            return "mpf"
    return "la-dpf" if size <= _MOST_FOR_NESTING else "bootstrap"


def choose_kinds(model: Model, particles: Kind) -> list[Kind]:
    """Return the kind of filter that suits a model, or the two that take turns."""
    if len(model.states) > _MOST_FOR_KALMAN:
        return ["enkf" if _suits_ensemble(model, particles) else particles]
    found = None if is_plainly_nonlinear(model) else _structure(model)
    exact = found is not None and found.sampled is None
    # An angle's reading is Gaussian only while its turn is known.
    if exact and set(model.angles).isdisjoint(model.observations):
        return ["kalman"]
    if not exact and _suits_ensemble(model, particles):
        return ["enkf"]
    try:
        gaussian = GaussianSum(model, FilterSettings(), ())
    except SettingsError:
        gaussian = None
    if gaussian and model.rotations:
        return ["gaussian-sum"]
    if gaussian and not gaussian.programs.motion.count_variances:
        return ["gaussian-sum", particles]
    if exact:
        return ["kalman"]
    if len(model.states) <= MOST_STATES and not (particles == "la-dpf" and block_defaults(model)):
        linear = set(found.inner if (found := _structure(model)) else ()) & set(model.states)
        if 2 * len(linear) >= len(model.states):
            return ["rbpf"]
    return ["gaussian-sum", particles] if gaussian else [particles]


def _suits_ensemble(model: Model, particles: Kind) -> bool:
    size = len(model.states)
    if size <= _MOST_FOR_SIGMA_POINTS or obstacle(model):
        return False
    locality = locality_of(stated(model))
    local, regular = locality.hubs.sum() <= _MOST_HUBS, sees_by_regression(model)
    if local and regular and locality.largest_group > _MOST_FOR_NESTING:
        return True
    # Separate filters serve small groups and odd sensors better. One cloud serves nothing here.
    if size <= MOST_STATES or particles == "la-dpf":
        return False
    return particles != "mpf" or (local and (regular or not partition(model).learnable))


def _structure(model: Model) -> LinearStructure | None:
    with suppress(SettingsError):
        refuse_rotations(model, "kalman")
        return linear_structure(model)
    return None


def build(
    kinds: Sequence[Kind], model: Model, settings: FilterSettings, splits: Sequence[Split]
) -> Filter:
    """Return the filter that runs these kinds. Only a nested one takes the splits."""
    first, *others = (
        FILTERS[kind](model, settings, splits if FILTERS[kind].nested else ()) for kind in kinds
    )
    if not others:
        return first
    (sampler,) = others
    if not (isinstance(first, GaussianSum) and kinds[1] in _SAMPLERS):
        raise ValueError(f"{' and '.join(kinds)} can't take turns")
    return Switching(first, sampler)
