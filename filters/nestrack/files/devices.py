"""What the fields of common devices mean, where their names alone would mislead."""

from collections.abc import Collection, Mapping
from typing import Any

KNOT = 1852 / 3600  # m/s
_SPEEDS = {"kmh": 1 / 3.6, "kph": 1 / 3.6, "mph": 0.44704}
_SPEEDS |= dict.fromkeys(("kn", "kt", "kts", "knots"), KNOT)

# By simplified name: what the model `gps` takes a field as, and the factor to its unit.
_OF_RECEIVERS = {
    **{name + unit: ("speed", x) for name in ("speed", "sog") for unit, x in _SPEEDS.items()},
    "sog": ("speed", KNOT),
    **dict.fromkeys(("cog", "bearing"), ("course", 1.0)),
    **dict.fromkeys(("horizontalaccuracy", "gpsaccuracy"), ("accuracy", 1.0)),
}
_OF_OWNTRACKS = _OF_RECEIVERS | {"acc": ("accuracy", 1.0), "vel": ("speed", 1 / 3.6)}
# OwnTracks' messages that say nothing of where the phone is. A waypoint has a region's centre.
_NO_LOCATION = (
    *("beacon", "card", "cmd", "configuration", "lwt", "request", "status", "steps"),
    *("waypoint", "waypoints"),
)


def is_owntracks(names: Collection[str]) -> bool:
    return "tst" in names and "lat" in names


def gps_fields(header: Collection[str]) -> Mapping[str, tuple[str, float]]:
    return _OF_OWNTRACKS if is_owntracks(header) else _OF_RECEIVERS


def false_times(header: Collection[str]) -> set[str]:
    """Return the fields that are named as a time is, but aren't the reading's."""
    names = set()
    if is_owntracks(header):
        names.add("created_at")  # When the message was made, perhaps from an old fix.
    if "linkquality" in header or "last_seen" in header:
        names.add("elapsed")  # Zigbee2MQTT's is the gap since the last message.
    return names


def without_trigger(message: dict[str, Any]) -> dict[str, Any]:
    """Drop OwnTracks' `t`, a letter that says why the message was sent."""
    if "tst" in message and isinstance(t := message.get("t"), str) and t.isalpha():
        return {name: value for name, value in message.items() if name != "t"}
    return message


def is_no_location(message: Mapping[str, Any], wanted: Collection[str]) -> bool:
    """Tell whether a message is OwnTracks', and of no use to a model that takes positions."""
    return "lat" in wanted and message.get("_type") in _NO_LOCATION


def leaf(path: str) -> str | None:
    """Return the last name of a nested field, unless it is likely to be about something else."""
    parents, _, name = path.rpartition(".")
    # The Things Stack puts the gateways' positions and times beside the device's payload.
    is_envelope = parents.startswith("uplink_message") and "decoded_payload" not in parents
    return None if not parents or "[" in parents or is_envelope else name
