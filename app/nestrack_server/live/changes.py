"""What a session's log holds besides rows and resets: an object with one name, and its argument."""

from typing import Any

from nestrack import Tracker

Change = dict[str, Any]
Event = dict[str, Any]

# It gives a checkpoint a position of its own, or stands in for a change that has been erased.
NOTHING: Change = {"nothing": True}


def apply_change(tracker: Tracker, change: Change) -> list[Event]:
    """Change the tracker and return the events; or raise NestrackError, having changed nothing."""
    match change:
        case {"configure": settings}:
            return tracker.configure(**settings)
        case {"forget": key}:
            return tracker.forget(key)
        case {"reset": key}:
            return tracker.reset(key)
        case {"tick": seconds}:
            return tracker.tick(seconds)
    assert change == NOTHING
    return []


def is_the_users(change: Change) -> bool:
    """Tell whether a request made a change, and not the server by itself."""
    return change != NOTHING and "tick" not in change


def changes_model(change: Change) -> bool:
    return change.get("configure", {}).get("model") is not None
