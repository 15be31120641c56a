"""Track a state-space model, written as equations, through a stream of noisy observations."""

import importlib
from typing import TYPE_CHECKING, Any

from nestrack.errors import ModelError, NestrackError, RowError, SettingsError, SnapshotError

if TYPE_CHECKING:
    from nestrack.recordings.fitting.fit import fit
    from nestrack.recordings.tracking import track
    from nestrack.simulation import simulate
    from nestrack.tracker import Tracker

__all__ = [
    "ModelError",
    "NestrackError",
    "RowError",
    "SettingsError",
    "SnapshotError",
    "Tracker",
    "fit",
    "simulate",
    "track",
]
# These import numba, which is slow, so they load on first use.
_LAZY = {
    "Tracker": "nestrack.tracker",
    "simulate": "nestrack.simulation",
    "track": "nestrack.recordings.tracking",
    "fit": "nestrack.recordings.fitting.fit",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'nestrack' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)
