"""What alerts and outputs cost, and how right they are.

    python -m benchmarks.alerts [fleet] [server] [silent] [outputs] [ships]

Speeds are ratios of CPU time within the run. `ships` needs the recording `solent-ais`.
"""

import argparse
import gc
import tempfile
import time

import numpy as np
import shapely

from benchmarks.fleet import cpu_seconds, drawn, frames_of, opened, rows_of, send_all
from benchmarks.speed.report import machine, table
from nestrack import Tracker
from nestrack.model import builtin_spec
from tests.alerts import ships
from tests.servers import Server

MODEL, MEMBERS, STEPS = "constant-velocity", 10_000, 12
QUIET = {"quiet": {"silent": 360}}


def scattered(members, steps):
    """Return fixes of members that are spread over a square of 10 km."""
    return drawn(members, steps)[1] + np.random.default_rng(1).uniform(0, 10_000, (members, 2))


def fences(when="zone{n}(x, y)"):
    """Return 20 alerts over ragged polygons of 1,000 vertices, which cover half of the square."""
    places = [(1000 + 2000 * (n % 5), 1250 + 2500 * (n // 5)) for n in range(20)]
    shapes = [ships.star(1000, *place, 850, n).__geo_interface__ for n, place in enumerate(places)]
    return {
        "regions": {f"zone{n}": shape for n, shape in enumerate(shapes)},
        "alerts": {f"in{n}": {"when": when.format(n=n)} for n in range(20)},
    }


def wide_model():
    spec = builtin_spec(MODEL)
    return spec | {"initial": spec["initial"] | dict.fromkeys("xy", "normal(5000, 5000)")}


def row_seconds(rows, first, model, **settings):
    """Return the least CPU time for a row, after the first ones, in frames of 1,000."""
    times = []
    for _ in range(3):
        tracker = Tracker(model, seed=1, **settings)
        tracker.update_many(rows[:first])
        gc.collect()
        gc.freeze()  # Or the collector would spend its time on the rows that wait.
        began = time.process_time()
        for at in range(first, len(rows), 1000):
            tracker.update_many(rows[at : at + 1000])
        times.append((time.process_time() - began) / (len(rows) - first))
    return min(times)


def compare(rows, first, cases):
    costs = {name: row_seconds(rows, first, **settings) for name, settings in cases.items()}
    plain = next(iter(costs.values()))
    lines = [[name, 1e6 * cost, cost / plain] for name, cost in costs.items()]
    table(["", "µs a row", "times the first"], lines)


def fleet():
    base = {"model": wide_model(), "fleet": {}}
    cases = {
        "no alerts": base,
        "20 regions": base | fences(),
        "20 times `zone(x, y)*(hypot(vx, vy) > 5)`": base
        | fences("zone{n}(x, y)*(hypot(vx, vy) > 5)"),
    }
    compare(list(rows_of(scattered(MEMBERS, STEPS))), 2 * MEMBERS, cases)


def server():
    frames, costs = frames_of(scattered(MEMBERS, 2 * STEPS)), {}
    with tempfile.TemporaryDirectory() as folder, Server(folder) as running:
        for name, settings in [("no alerts", {}), ("20 regions", fences())] * 2:
            id = running.create(model=wide_model(), fleet={}, **settings)
            with opened(running, id) as client:
                send_all(client, frames[:20])
                began = cpu_seconds(running)
                send_all(client, frames[20:])
                costs[name] = (cpu_seconds(running) - began) / (1000 * len(frames[20:]))
    lines = [[name, 1 / cost, costs["no alerts"] / cost] for name, cost in costs.items()]
    table(["durable, over a socket", "rows per second of CPU", "share"], lines)


def silent():
    lines = []
    for members in (1000, 100_000):
        rows, base = list(rows_of(drawn(members, 2 + 100_000 // members)[1])), {"fleet": {}}
        plain = row_seconds(rows, 2 * members, MODEL, **base)
        watched = row_seconds(rows, 2 * members, MODEL, **base, alerts=QUIET)
        lines.append([members, 1e6 * plain, 1e6 * (watched - plain)])
    table(["members", "µs a row", "µs more with `silent`"], lines)


def outputs():
    """The target keeps near the border, where an output costs most, and the filter is plain."""
    noise = np.random.default_rng(1).normal(size=(20_000, 2))
    rows = [
        {"t": float(t), "values": {"zx": x, "zy": 50 + y}}
        for t, (x, y) in enumerate(noise.tolist())
    ]
    spec = builtin_spec(MODEL)
    spec["initial"]["y"] = "normal(50, 5)"
    texts = ("x > 0", "hypot(x, y) < 50", "hypot(x, y) < 500", "hypot(vx, vy)")
    cases = {f"`{text}`": {"model": spec | {"outputs": {"it": text}}} for text in texts}
    plain = {"adapt": False, "recovery": False, "gate": 0}
    cases = {"no output": {"model": spec}} | cases
    compare(rows, 100, {name: settings | plain for name, settings in cases.items()})


def real_ships():
    rows, harbour, random = ships.fixes(), ships.harbour(), np.random.default_rng(0)
    shapely.prepare(harbour)
    chances, means, _ = ships.membership(rows)
    sure = (chances < 0.01) | (chances > 0.99)
    wrong = np.count_nonzero(((chances > 0.5) != shapely.contains_xy(harbour, *means.T)) & sure)
    print(f"{len(rows):,} fixes: {sure.sum():,} are sure, and Shapely differs on {wrong} of those")
    chances, means, covariances = ships.membership(rows, sensor_sd=300)
    errors = []
    for at in np.flatnonzero((chances > 0.01) & (chances < 0.99))[::20]:
        draws = random.multivariate_normal(means[at], covariances[at], 100_000)
        errors.append(abs(shapely.contains_xy(harbour, *draws.T).mean() - chances[at]))
    print(f"{len(errors)} wide beliefs differ from 100,000 draws by at most {max(errors):.4f}")
    counts = np.array([ships.chatter(own) for own in ships.moored(rows)])
    raw, events = counts.sum(axis=0)
    print(f"{len(counts)} moored ships: their fixes cross a fence {raw} times; {events} events")


if __name__ == "__main__":
    parts = {"fleet": fleet, "server": server, "silent": silent, "outputs": outputs}
    parts["ships"] = real_ships
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    print(machine(), end="\n\n")
    for name in parser.parse_args().parts or parts:
        parts[name]()
