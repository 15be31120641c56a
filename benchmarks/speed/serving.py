"""One client at a real server: throughput, round trips, start-up and new sessions."""

import copy
import itertools
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from statistics import median

import orjson

from benchmarks.speed.library import in_turns
from benchmarks.speed.processes import Runner
from benchmarks.speed.race import STEPS, series
from benchmarks.speed.report import table
from benchmarks.speed.sockets import Client, echo_server
from benchmarks.speed.streams import bootstrap, rows_of
from nestrack.model import builtin_spec
from tests.servers import Server

FRAME = 250


@contextmanager
def running(*flags, **options):
    """Run a server whose store is on a real disk, which the temporary folder may not be."""
    disk = os.path.expanduser("~/.cache")
    os.makedirs(disk, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=disk) as folder,
        Server(folder, *flags, **options) as server,
    ):
        yield server


def stream(server, **settings):
    client = Client(server.port, f"/v1/sessions/{server.create(seed=1, **settings)}/stream")
    client.receive()
    return client


def numbered(steps, model="dpf-2d"):
    return [row | {"seq": seq} for seq, row in enumerate(rows_of(model, steps))]


def check(replies):
    if wrong := [reply for reply in replies if reply["type"] != "estimate"]:
        raise SystemExit(f"the server refused a row: {wrong[0]}")


def frames(run):
    """A durable session fed frames of 250 rows, beside an in-process JAX step."""
    lines, rounds = [], run.size(7, 2)
    with running() as server, Runner("JAX, per step", run.environments) as jax:
        for count, each_round, bound in ((2000, 16, 3), (20_000, 4, 5)):
            rows = numbered(FRAME * each_round * (rounds + 1))
            batches = (rows[at : at + FRAME] for at in range(0, len(rows), FRAME))
            with stream(server, model="dpf-2d", **bootstrap(count)) as client:

                def served(batches=batches, client=client, each_round=each_round):
                    return send_frames(client, list(itertools.islice(batches, each_round)))

                def in_jax(count=count):
                    return jax.filter("dpf-2d", count, series("dpf-2d", STEPS[count], 0)[0])[0]

                served()
                ours, theirs, ratio = in_turns(served, in_jax, rounds)
            lines.append([count, 1 / ours, 1e6 * ours, 1e6 * theirs, ratio])
            run.at_least(f"durable frames at {count:,} particles, over a JAX step", ratio, bound)
    table(["particles", "rows per second", "µs per row", "JAX step", "ratio"], lines)


def send_frames(client, batches, in_flight=4):
    """Return the seconds per row from encoding the first to decoding the last reply."""
    began = time.perf_counter()
    for at in range(len(batches) + in_flight - 1):
        if at < len(batches):
            client.send(orjson.dumps(batches[at]))
        if at >= in_flight - 1:
            check(orjson.loads(client.receive()))
    return (time.perf_counter() - began) / sum(map(len, batches))


def round_trip(run):
    """One row per frame, beside a bare FastAPI echo and one disk sync."""
    rounds, each_round = run.size(20, 6), 200
    kalman = {"model": "constant-velocity", "filter": {"kind": "kalman"}}
    sessions = {
        "Kalman, not durable": kalman | {"durable": False},
        "Kalman, durable": kalman,
        "200 particles, not durable": {"model": "dpf-2d", "durable": False, **bootstrap(200)},
    }
    texts = {
        model: [orjson.dumps(row) for row in numbered(rounds * each_round, model)]
        for model in ("constant-velocity", "dpf-2d")
    }
    with running() as server, echo_server() as port, ExitStack() as stack:
        clients = {"FastAPI echo": Client(port, "/")}
        clients |= {name: stream(server, **settings) for name, settings in sessions.items()}
        file = stack.enter_context(open(server.folder / "synced", "wb", buffering=0))
        times = {name: [] for name in (*clients, "one append and disk sync")}
        for client in clients.values():
            stack.enter_context(client)
        for at, name in itertools.product(range(0, rounds * each_round, each_round), times):
            for text in texts[sessions.get(name, kalman)["model"]][at : at + each_round]:
                began = time.perf_counter()
                if client := clients.get(name):
                    client.send(text)
                    reply = client.receive()
                else:
                    file.write(text)
                    os.fsync(file.fileno())
                times[name].append(time.perf_counter() - began)
                if name in sessions:
                    check([orjson.loads(reply)])
    middle = {name: 1e6 * median(each) for name, each in times.items()}
    slow = {name: 1e6 * sorted(each)[len(each) * 99 // 100] for name, each in times.items()}
    table(["round trip", "median µs", "p99"], [[x, middle[x], slow[x]] for x in times])
    for name in ("Kalman, not durable", "200 particles, not durable"):
        run.at_most(f"round trip over an echo's: {name}", middle[name] / middle["FastAPI echo"], 2)


def timed(action, *args, **options):
    began = time.perf_counter()
    action(*args, **options)
    return time.perf_counter() - began


def start(run):
    """Starting a server, and creating a session with a model that it has never seen."""
    with tempfile.TemporaryDirectory() as folder:
        # Both sides get Python's bytecode cache, as they have once installed.
        lines = starting(run, {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder})
    table(["", "ms"], lines + creating(run))


def starting(run, env):
    def imports():
        command = [sys.executable, "-c", "import numba, fastapi"]
        return timed(subprocess.run, command, env=os.environ | env, check=True)

    def until_ready(**more):
        began = time.perf_counter()
        with running(env=env | more):
            return time.perf_counter() - began

    until_ready()
    base, warm, ratio = in_turns(imports, until_ready, run.size(5, 1))
    lines = [["import numba and FastAPI", 1e3 * base], ["ready, warm kernel cache", 1e3 * warm]]
    run.at_most("ready with a warm cache, over importing numba and FastAPI", ratio, 3)
    if not run.quick:
        with tempfile.TemporaryDirectory() as empty:
            lines.append(["ready, cold", 1e3 * until_ready(NESTRACK_CACHE=empty)])
        run.at_most("ready with an empty cache", lines[-1][1] / 1e3, 25, " s")
    return lines


def creating(run):
    lines = []
    with running() as server:
        for name in ("dpf-2d", "wheeled-robot"):
            rows, created, used = rows_of(name, 2), [], []
            for number in range(run.size(15, 5)):
                model = copy.deepcopy(builtin_spec(name))
                model["transition"]["x"] += f" + {number + 1}e-9*tanh(x)"
                created.append(timed(server.create, model=model, id=f"{name}-{number}"))
                path = f"/v1/sessions/{name}-{number}/observations"
                used.append(
                    timed(
                        lambda path=path, rows=rows: check(server.http.post(path, json=rows).json())
                    )
                )
            lines.append(
                [f"create a durable default session, new model like {name}", 1e3 * median(created)]
            )
            lines.append(["its first two rows, which build the tapes", 1e3 * median(used)])
            run.at_most(
                f"create a session, new model like {name}", 1e3 * median(created), 50, " ms"
            )
    return lines
