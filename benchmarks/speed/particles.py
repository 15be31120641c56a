"""Particle filters fed a row at a time, beside a loop in C and beside the first release."""

import io
import json
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.speed.processes import CHECKOUT
from benchmarks.speed.report import table
from benchmarks.speed.streams import NO_CONTROLLERS, bootstrap, rows_of

FIRST_RELEASE = "d158cf3"
PARTICLES, ROWS = 2000, 1000
PLAIN = {"filter": {"kind": "la-dpf"}, "ordering": {"policy": "fixed"}, **NO_CONTROLLERS}
# This runs under either release, so it uses only what both have.
_TIMER = """
import json, sys, time
from nestrack import Tracker
for line in sys.stdin:
    settings, rows = json.loads(line)
    tracker = Tracker("dpf-2d", **settings)
    began = time.process_time()
    for row in rows:
        tracker.update(row)
    print((time.process_time() - began) / len(rows), flush=True)
"""


def particles(run):
    """Particle filters on dpf-2d, a row at a time."""
    with tempfile.TemporaryDirectory() as folder:
        loop = _compiled(Path(folder))
        with _timer(CHECKOUT) as now, _timer(_first_release(Path(folder))) as first:
            rounds = [_round(now, first, loop, seed) for seed in range(1 + run.size(21, 7))]
    # The first round loads the kernels and builds the tapes.
    times = {name: [each[name] for each in rounds[1:]] for name in rounds[0]}
    table(["filter", "µs per row"], [[name, 1e6 * median(each)] for name, each in times.items()])
    for name, other, bound in (
        ("bootstrap", "loop in C", 1.5),
        ("default", "LA-DPF, no controllers", 1.15),
        ("default", "default, first release", 1),
    ):
        ratio = median(a / b for a, b in zip(times[name], times[other], strict=True))
        run.at_most(f"dpf-2d, {name} over {other}", ratio, bound)


def _round(now, first, loop, seed):
    rows = rows_of("dpf-2d", ROWS, seed)

    def timed(process, settings):
        print(json.dumps([{"seed": seed + 1000, **settings}, rows]), file=process.stdin, flush=True)
        return float(process.stdout.readline())

    printed = subprocess.run([loop, str(PARTICLES), str(ROWS)], capture_output=True, check=True)
    return {
        "loop in C": float(printed.stdout.split()[0]),
        "bootstrap": timed(now, bootstrap(PARTICLES)),
        "LA-DPF, no controllers": timed(now, PLAIN),
        "default": timed(now, {}),
        "default, first release": timed(first, {}),
    }


def _compiled(folder):
    flags = ["-O3", "-march=native", "-ffast-math"]
    flags += ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")
    source, program = Path(__file__).with_name("limit.c"), folder / "limit"
    subprocess.run([os.environ.get("CC", "gcc"), *flags, source, "-lm", "-o", program], check=True)
    return program


def _first_release(folder):
    command = ["git", "archive", FIRST_RELEASE, "filters"]
    archive = subprocess.run(command, cwd=CHECKOUT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def _timer(checkout):
    environment = os.environ | {"PYTHONPATH": str(checkout / "filters")}
    pipe = subprocess.PIPE
    command = [sys.executable, "-c", _TIMER]
    return subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True)
