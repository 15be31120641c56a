"""A fleet's speed, memory and restart: python -m benchmarks.fleet [stream] [reopen] [track]

All on `constant-velocity` with default settings. The sender shares the machine with the server, so
each rate is also given per second of the server's CPU time. `track` needs simdkalman installed.
"""

import argparse
import resource
import tempfile
import time
from contextlib import ExitStack
from itertools import pairwise

import numpy as np
import orjson
import psutil

import nestrack
from benchmarks.speed.report import Run, machine, table
from benchmarks.speed.sockets import Client
from tests.server.helpers import resident_bytes
from tests.servers import Server

MODEL, FRAME = "constant-velocity", 1000
STEP, NOISE = np.array([[1.0, 1.0], [0.0, 1.0]]), 0.25 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])


def drawn(members, steps, seed=0):
    """Return the model's true positions and their fixes, each as (steps, members, 2)."""
    random, truth = np.random.default_rng(seed), np.empty((steps, members, 2))
    state = random.normal(size=(members, 2, 2)) * [5, 2]
    for step in range(steps):
        truth[step] = state[..., 0]
        state = state @ STEP.T + random.multivariate_normal([0, 0], NOISE, (members, 2))
    return truth, truth + random.normal(size=truth.shape)


def rows_of(fixes, keyed=True):
    """Yield numbered rows, all members at one time before the next."""
    for t, at_one_time in enumerate(fixes):
        for member, (zx, zy) in enumerate(at_one_time.tolist()):
            row = {"seq": t * len(at_one_time) + member, "t": t, "values": {"zx": zx, "zy": zy}}
            yield row | {"key": f"van-{member:06}"} if keyed else row


def frames_of(fixes):
    rows = list(map(orjson.dumps, rows_of(fixes)))
    return [b"[%s]" % b",".join(rows[at : at + FRAME]) for at in range(0, len(rows), FRAME)]


def opened(server, id):
    client = Client(server.port, f"/v1/sessions/{id}/stream")
    client.receive()
    return client


def send_all(client, frames):
    """Keep two frames in flight, as the window allows. Return the last one's replies."""
    client.send(frames[0])
    for frame in [*frames[1:], None]:
        if frame:
            client.send(frame)
        replies = client.receive()
        assert b'"error"' not in replies
    return orjson.loads(replies)


def cpu_seconds(server):
    return sum(psutil.Process(server.pid).cpu_times()[:2])


def rates(server, rows, work):
    """Return rows per second, and per second of the server's CPU time."""
    cpu, began = cpu_seconds(server), time.perf_counter()
    work()
    return rows / (time.perf_counter() - began), rows / (cpu_seconds(server) - cpu)


def stream(run, folder):
    members, sessions, steps = 10_000, run.size(2000, 300), run.size(60, 15)
    fixes = drawn(members, steps)[1]
    frames = frames_of(fixes)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 4 * sessions), most))
    with Server(folder) as server, ExitStack() as stack:
        id = server.create(model=MODEL, fleet={})
        client = stack.enter_context(opened(server, id))
        send_all(client, frames[:1])
        at_rest(server)
        fleet = rates(server, FRAME * len(frames[1:]), lambda: send_all(client, frames[1:]))
        began = time.perf_counter()
        page = server.http.get(f"/v1/sessions/{id}/estimates", params={"key": "van-004321"})
        history = time.perf_counter() - began
        assert len(page.json()["items"]) == steps

        # As many sessions as a server has sockets for by default, each with a row in flight.
        own = [opened(server, server.create(model=MODEL)) for _ in range(sessions)]
        for each in own:
            stack.enter_context(each)
        rows = list(map(orjson.dumps, rows_of(fixes[:12, :sessions], keyed=False)))

        def take_turns(turns):
            for turn in turns:
                for each, row in zip(own, rows[turn * sessions :], strict=False):
                    each.send(row)
                assert all(b'"estimate"' in each.receive() for each in own)

        take_turns(range(2))
        apart = rates(server, 10 * sessions, lambda: take_turns(range(2, 12)))
    lines = [[f"a fleet of {members:,}", *fleet], [f"{sessions:,} sessions", *apart]]
    table(["durable", "rows per second", "per second of CPU"], lines)
    print(f"One member's {steps} rows among {members * steps:,}: {1e3 * history:.0f} ms\n")
    run.target("rows a second", f"{fleet[0]:,.0f}", "≥ 40,000", fleet[0] >= 40_000)
    run.at_least("over separate sessions", fleet[0] / apart[0], 10)


def at_rest(server):
    """Return the server's memory once it has no checkpoint to write and no kernel to load."""
    before = -1
    while before < (before := cpu_seconds(server)) - 0.02:
        time.sleep(0.5)
    return resident_bytes(server)


def reopen(run, folder):
    members, kills = 100_000, run.size(6, 3)
    frames = frames_of(drawn(members, kills + 1)[1])
    # The kills fall at different distances from a checkpoint.
    ends = np.linspace(2 * members // FRAME, len(frames), kills + 1).astype(int)
    lines = []
    with Server(folder) as server:
        with opened(server, server.create(model=MODEL, fleet={})) as client:
            send_all(client, frames[:2])
        empty, id = at_rest(server), server.create(model=MODEL, fleet={})
        with opened(server, id) as client:
            send_all(client, frames[: ends[0]])
        busy, held = (
            (size - empty) / members for size in (resident_bytes(server), at_rest(server))
        )
        for start, end in pairwise(ends):
            with opened(server, id) as client:
                last = send_all(client, frames[start:end])[-1]
            server.kill()
            began = time.perf_counter()
            server.start()
            started = time.perf_counter()
            info = server.http.get(f"/v1/sessions/{id}").json()
            loading = time.perf_counter() - started
            assert (info["index"], info["members"], info["latest"]) == (end * FRAME, members, last)
            lines.append([end * FRAME, started - began, loading, cpu_seconds(server)])
    print(f"Bytes per member: {held:,.0f} at rest, {busy:,.0f} just after a stream\n")
    table(["rows at the kill", "server's start, s", "fleet's load, s", "CPU of both, s"], lines)
    run.at_most("memory of a member", held / 1000, 2, " kB")
    run.at_most("reopening", max(line[2] for line in lines), 3, " s")
    run.at_most("reopening, the start included", max(sum(line[1:3]) for line in lines), 3, " s")


def track(run, folder):
    import simdkalman

    series, steps = 1000, run.size(1000, 200)
    truth, fixes = drawn(series, steps)
    data = {"id": np.tile(np.arange(series), steps), "t": np.repeat(np.arange(steps), series)}
    data |= {"zx": fixes[..., 0].ravel(), "zy": fixes[..., 1].ravel()}
    both = np.eye(2)
    peer = simdkalman.KalmanFilter(
        np.kron(STEP, both), np.kron(NOISE, both), np.kron([[1.0, 0.0]], both), both
    )
    by_series = np.ascontiguousarray(fixes.transpose(1, 0, 2))
    prior = {"initial_value": np.zeros(4), "initial_covariance": np.diag([25.0, 25, 4, 4])}

    def ours():
        result = nestrack.track(MODEL, data, by="id")
        return result.mean["x"].reshape(steps, series), result.std["x"].reshape(steps, series)

    def theirs():
        found = peer.compute(
            by_series, 0, **prior, smoothed=False, filtered=True, observations=False
        ).filtered.states
        return found.mean[..., 0].T, np.sqrt(found.cov[..., 0, 0].T)

    lines = []
    for name, filtered in (("nestrack.track", ours), ("simdkalman", theirs)):
        seconds = []
        for _ in range(4):
            began = time.process_time()
            mean, std = filtered()
            seconds.append(time.process_time() - began)
        errors = mean - truth[..., 0]
        scores = np.sqrt(np.mean(errors**2)), np.mean(abs(errors) < 1.96 * std)
        lines.append([name, 1e6 * min(seconds) / mean.size, *(f"{x:.4f}" for x in scores)])
    table([f"{series:,} series of {steps:,}", "µs per row", "RMSE of x", "95% coverage"], lines)
    run.at_least("speed over simdkalman's", lines[1][1] / lines[0][1], 1)


def main():
    parts = {part.__name__: part for part in (stream, reopen, track)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    run = Run(args.quick, None, None)
    print(machine(), end="\n\n")
    for name in args.parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](run, folder)
    run.show_targets()


if __name__ == "__main__":
    main()
