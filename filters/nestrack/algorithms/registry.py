"""Every filter, by the name that settings give it."""

from contextlib import suppress

from nestrack.algorithms.base import Filter
from nestrack.algorithms.linear.kalman import Kalman
from nestrack.algorithms.linear.rbpf import RBPF, linear_structure
from nestrack.algorithms.multiple.blocks import partition
from nestrack.algorithms.multiple.mpf import MultipleFilter
from nestrack.algorithms.nested.dpf import DPF
from nestrack.algorithms.nested.ea_rbpf import EARBPF
from nestrack.algorithms.nested.la_dpf import LookAheadDPF
from nestrack.algorithms.particle.bootstrap import Bootstrap
from nestrack.errors import SettingsError
from nestrack.model import Model

FILTERS: dict[str, type[Filter]] = {
    "bootstrap": Bootstrap,
    "dpf": DPF,
    "la-dpf": LookAheadDPF,
    "ea-rbpf": EARBPF,
    "rbpf": RBPF,
    "mpf": MultipleFilter,
    "kalman": Kalman,
}
# Numbers of states. Conditioning a split and a Kalman filter's row both take cubic time.
_MOST_FOR_ONE_CLOUD, _MOST_FOR_NESTING, _MOST_FOR_KALMAN = 12, 24, 150


def default_kind(model: Model) -> str:
    """Return the filter that a model gets when its settings name none."""
    size = len(model.states)
    if size <= _MOST_FOR_ONE_CLOUD:
        return "bootstrap" if size == 1 else "la-dpf"
    with suppress(SettingsError):
        parts = partition(model)
        if parts.sparse and (parts.learnable or size > _MOST_FOR_NESTING):
            return "mpf"
    if size <= _MOST_FOR_NESTING:
        return "la-dpf"
    with suppress(SettingsError):
        if size <= _MOST_FOR_KALMAN and linear_structure(model).sampled is None:
            return "kalman"
    return "bootstrap"
