"""Every filter, by the name that settings give it."""

from nestrack.algorithms.base import Filter
from nestrack.algorithms.bootstrap import Bootstrap
from nestrack.algorithms.dpf import DPF
from nestrack.algorithms.ea_rbpf import EARBPF
from nestrack.algorithms.kalman import Kalman
from nestrack.algorithms.la_dpf import LookAheadDPF
from nestrack.algorithms.rbpf import RBPF
from nestrack.model import Model

FILTERS: dict[str, type[Filter]] = {
    "bootstrap": Bootstrap,
    "dpf": DPF,
    "la-dpf": LookAheadDPF,
    "ea-rbpf": EARBPF,
    "rbpf": RBPF,
    "kalman": Kalman,
}


def default_kind(model: Model) -> str:
    """Return the filter that a model gets when its settings name none."""
    return "bootstrap" if len(model.states) == 1 else "la-dpf"
