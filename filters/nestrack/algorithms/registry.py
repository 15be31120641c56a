"""Every filter, by the name that settings give it."""

from nestrack.algorithms.base import Filter
from nestrack.algorithms.ensemble.enkf import EnsembleFilter
from nestrack.algorithms.gaussian.gaussian_sum import GaussianSum
from nestrack.algorithms.gaussian.ukf import UKF
from nestrack.algorithms.linear.kalman import Kalman
from nestrack.algorithms.linear.rbpf import RBPF
from nestrack.algorithms.multiple.mpf import MultipleFilter
from nestrack.algorithms.nested.dpf import DPF
from nestrack.algorithms.nested.ea_rbpf import EARBPF
from nestrack.algorithms.nested.la_dpf import LookAheadDPF
from nestrack.algorithms.particle.bootstrap import Bootstrap
from nestrack.settings import Kind

FILTERS: dict[Kind, type[Filter]] = {
    "bootstrap": Bootstrap,
    "dpf": DPF,
    "la-dpf": LookAheadDPF,
    "ea-rbpf": EARBPF,
    "rbpf": RBPF,
    "mpf": MultipleFilter,
    "kalman": Kalman,
    "ukf": UKF,
    "gaussian-sum": GaussianSum,
    "enkf": EnsembleFilter,
}
KINDS = {algorithm: kind for kind, algorithm in FILTERS.items()}


def kinds_of(algorithm: Filter) -> list[Kind]:
    """Return a filter's kind, or the two that take turns in it."""
    return [KINDS[type(part)] for part in algorithm.parts]
