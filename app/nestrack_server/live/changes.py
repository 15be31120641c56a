"""What a session's log holds besides rows and resets: an object with one name, and its argument."""

from typing import Any

from nestrack import Tracker
from nestrack.errors import NestrackError
from nestrack.tracker import NO_FLEET

Change = dict[str, Any]


def check_change(tracker: Tracker, change: Change) -> None:
    """Raise NestrackError if `apply_change` would, before the change is logged."""
    ((_, key),) = change.items()
    if tracker.fleet is None:
        raise NestrackError(NO_FLEET)
    tracker.fleet.find(key, tracker.index)


def apply_change(tracker: Tracker, change: Change) -> None:
    ((name, key),) = change.items()
    {"forget": tracker.forget, "reset": tracker.reset}[name](key)
