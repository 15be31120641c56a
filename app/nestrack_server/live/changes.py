"""What a session's log holds besides rows and resets: an object with one name, and its argument."""

from typing import Any

from nestrack import Tracker

Change = dict[str, Any]


def apply_change(tracker: Tracker, change: Change) -> None:
    """Change the tracker; or raise NestrackError, having changed nothing."""
    ((name, argument),) = change.items()
    if name == "configure":
        tracker.configure(**argument)
    else:
        {"forget": tracker.forget, "reset": tracker.reset}[name](argument)
