"""The stream's usual step, and the rules for times that leap far ahead of it."""

from nestrack.kernels.rows.opening import LEAP

# After a leap, so many rows are provisional.
PROVISIONAL_ROWS = 3
_UNITS = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def carries_on(old: float, pace: float, leapt: float, t: float) -> bool:
    """Tell whether a time goes on from `old`, rather than from the time that was `leapt` to."""
    return old <= t <= old + min(LEAP * pace or (leapt - old) / LEAP, (leapt - old) / 2)


def unit_note(t: float) -> str:
    """Return a remark if a first time looks like a Unix time in a smaller unit than seconds."""
    for unit, name in _UNITS.items():
        if 1e8 < t / PER_SECOND[unit] < 1e11:
            cure = f'if so, set time_unit to "{unit}"'
            return f"t is taken as seconds, but looks like Unix {name}; {cure}"
    return ""
