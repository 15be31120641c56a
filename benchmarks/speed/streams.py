"""The sessions and rows that several sections use."""

from nestrack import Tracker, simulate

NO_CONTROLLERS = {"tuning": {"proposal": "prior"}, "recovery": False, "gate": 0}


def bootstrap(particles):
    """Return the settings that do what the peers do: resample at every step, and nothing else."""
    settings = {"kind": "bootstrap", "particles": particles, "resample_below": 1}
    return {"filter": settings, **NO_CONTROLLERS}


def nested(kind, outer):
    settings = {"kind": kind, "outer": outer, "inner": 19}
    return {"filter": settings, "ordering": {"policy": "fixed"}, **NO_CONTROLLERS}


def rows_of(model, steps, seed=0):
    return [{"t": row["t"], "values": row["values"]} for row in simulate(model, steps, seed=seed)]


def warmed(model, rows, seed=1, **settings):
    """Return a tracker at its prior that has already built its tapes."""
    tracker = Tracker(model, seed=seed, **settings)
    for row in rows[:3]:
        tracker.update(row)
    tracker.reset()
    return tracker
