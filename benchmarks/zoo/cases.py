"""Small inputs with right answers, each of a kind that users of other trackers have reported.

A case returns a session's settings, its rows, and a list of (row, path into its reply, right
value, tolerance).
"""

import numpy as np

from benchmarks.zoo.equations import Equations
from benchmarks.zoo.references import sigma_point

CART = {
    "initial": {"p": "normal(0, 10)", "v": "normal(0, 2)"},
    "transition": {"v": "normal(v, 0.1*sqrt(dt))", "p": "p + (v + next(v))/2*dt"},
    "observe": {"y": "normal(p, 0.5)"},
}


def series(times=None, **columns):
    length = len(next(iter(columns.values())))
    times = range(length) if times is None else times
    return [
        {"t": float(t), "values": {k: float(v[i]) for k, v in columns.items()}}
        for i, t in enumerate(times)
    ]


def noise(size, sd=1.0):
    return np.random.default_rng(size).normal(0, sd, size)


def exact(spec, rows, row=-1):
    """The Kalman filter's answer: means to a quarter of an sd, and sds to a fifth."""
    means, stds = (part[row] for part in sigma_point(Equations(spec), rows))
    return [
        e
        for s, m, sd in zip(spec["initial"], means, stds, strict=True)
        for e in ((row, f"mean.{s}", m, sd / 4), (row, f"std.{s}", sd, sd / 5))
    ]


def on_grid(name, grid, logs):
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    return [(-1, f"mean.{name}", mean, sd / 2), (-1, f"std.{name}", sd, sd / 3)]


def constants_keep_their_spread():
    spec = {
        "initial": {"a": "normal(0, 50)", "b": "normal(0, 5)"},
        "observe": {"y": "normal(a + b*t/100, 1)"},
    }
    rows = series(y=20 + 0.03 * np.arange(600) + noise(600))
    return {"model": spec}, rows, exact(spec, rows)


def a_constant_seen_through_counts():
    spec = {"initial": {"rate": "uniform(0, 5000)"}, "observe": {"n": "poisson(rate)"}}
    counts, grid = np.random.default_rng(1).poisson(37.2, 2000), np.linspace(30, 45, 20001)
    return (
        {"model": spec},
        series(n=counts),
        on_grid("rate", grid, counts.sum() * np.log(grid) - len(counts) * grid),
    )


def a_vague_prior_gives_way_to_the_first_reading():
    spec = CART | {"initial": {"p": "normal(0, 1e5)", "v": "normal(0, 100)"}}
    rows = series(y=[8123.4, 8126.1, 8129.3])
    return {"model": spec}, rows, exact(spec, rows, 0) + exact(spec, rows)


def a_vague_prior_with_a_heavy_tailed_sensor():
    spec = {"initial": {"x": "normal(0, 1e5)"}, "observe": {"y": "student_t(4, x, 0.5)"}}
    y, grid = 4321 + noise(10, 0.5), np.linspace(4310, 4330, 20001)
    return (
        {"model": spec},
        series(y=y),
        on_grid("x", grid, -2.5 * np.log1p((y[:, None] - grid) ** 2).sum(0)),
    )


def the_first_rows_after_a_night_off():
    times = [*range(30), *range(40000, 40003)]
    rows = series(times, y=np.r_[np.arange(30), 52, 53, 54] + noise(33, 0.5))
    return {"model": CART}, rows, exact(CART, rows, 30) + exact(CART, rows)


def a_search_leaves_unrelated_states_alone():
    spec = CART | {"initial": CART["initial"] | {"fuel": "uniform(0.4, 0.6)"}}
    rows = series(y=np.r_[np.zeros(30), np.full(30, 900)] + noise(60, 0.5))
    return (
        {"model": spec},
        rows,
        [
            (-1, "mean.p", 900, 2),
            (-1, "mean.v", 0, 1),
            (-1, "mean.fuel", 0.5, 0.02),
            (-1, "std.fuel", 0.0577, 0.012),
        ],
    )


def kalman_gets_over_a_wild_first_fix():
    lat, lon = np.r_[0, np.full(30, 48.2)], np.r_[0, np.full(30, 16.37)]
    rows = series(lat=lat, lon=lon, lat0=lat, lon0=lon)
    return (
        {"model": "gps", "filter": {"kind": "kalman"}},
        rows,
        [(12, "mean.lat", 48.2, 2e-4), (12, "mean.v_north", 0, 5), (-1, "status", "ok", 0)],
    )


def one_time_from_the_far_future_blocks_nothing():
    rows = series([*range(20), 2e9, *range(21, 40)], y=np.arange(40) + noise(40, 0.5))
    return {"model": CART}, rows, [(-1, "t", 39, 0), *exact(CART, rows[:20] + rows[21:])]


def a_frozen_sensor_does_not_lock_out_the_live_one():
    spec = CART | {"observe": {"a": "normal(p, 0.2)", "b": "normal(p, 0.5)"}}
    truth = np.r_[np.zeros(30), 0.02 * np.arange(60) ** 2]
    rows = series(a=np.r_[noise(30, 0.2), np.full(60, 0.07)], b=truth + noise(90, 0.5))
    return {"model": spec}, rows, [(-1, "mean.p", truth[-1], 2), (-1, "set_aside", ["a"], 0)]


def a_reading_with_no_error_is_believed():
    spec = CART | {"inputs": {"sd": 1}, "observe": {"y": "normal(p, sd)"}}
    return (
        {"model": spec},
        series(y=[1, 2.2, 2.9], sd=[1, 1, 0]),
        [(2, "mean.p", 2.9, 1e-6), (2, "std.p", 0, 1e-6), (2, "status", "ok", 0)],
    )


def an_airliner_with_the_gps_model():
    lat, lon = 50 + 240 * 10 * np.arange(12) / 111229, np.full(12, 8.0)
    return (
        {"model": "gps"},
        series(10 * np.arange(12), lat=lat, lon=lon, lat0=lat, lon0=lon),
        [(3, "mean.v_north", 240, 15), (3, "status", "ok", 0)],
    )


def faults(case, track):
    """What is wrong with the replies that `track(settings, rows)` gives."""
    settings, rows, expected = case()
    replies, found = track(settings, rows), []
    for row, path, right, tolerance in expected:
        got = replies[row]
        for key in path.split("."):
            got = got.get(key) if isinstance(got, dict) else None
        if got != right and not (isinstance(got, float) and abs(got - right) <= tolerance):
            found.append(f"row {row} {path} is {got}, not {right}")
    return found


def in_library(settings, rows):
    from nestrack import RowError, Tracker

    tracker, replies = Tracker(seed=1, **settings), []
    for row in rows:
        try:
            replies.append(tracker.update(row))
        except RowError as error:
            replies.append({"code": error.code})
    return replies


CASES = [
    constants_keep_their_spread,
    a_constant_seen_through_counts,
    a_vague_prior_gives_way_to_the_first_reading,
    a_vague_prior_with_a_heavy_tailed_sensor,
    the_first_rows_after_a_night_off,
    a_search_leaves_unrelated_states_alone,
    kalman_gets_over_a_wild_first_fix,
    one_time_from_the_far_future_blocks_nothing,
    a_frozen_sensor_does_not_lock_out_the_live_one,
    a_reading_with_no_error_is_believed,
    an_airliner_with_the_gps_model,
]
