"""Kernels are compiled once: no model or filter adds to them, and the disk cache is optional."""

import os
import subprocess
import sys

import pytest
from numba.core import event

from nestrack import SettingsError, Tracker, simulate
from nestrack.algorithms.registry import FILTERS
from nestrack.kernels import warm_up
from nestrack.kernels.core import jit
from tests.built_ins import OF_ONE_TARGET

NEW_MODEL = {
    "initial": {"a": "laplace(0, 1)", "b": "uniform(0, 1)"},
    "transition": {"a": "tanh(a) + student_t(4, 0, 1)", "b": "normal(b/2 + a, 1)"},
    "observe": {"count": "poisson(exp(a/9))", "y": "normal(b, 1)"},
}


def test_after_warming_up_nothing_is_compiled():
    steps = []
    warm_up(lambda *step: steps.append(step))
    assert [done for done, _, _ in steps] == list(range(len(jit.KERNELS) + 1))
    used = set()
    with event.install_recorder("numba:compile") as compiled:
        for model in (NEW_MODEL, *(name for name in OF_ONE_TARGET if "ring" not in name)):
            rows = list(simulate(model, 3, seed=1))
            for kind in FILTERS:
                try:
                    tracker = Tracker(model, filter={"kind": kind}, covariance=True, seed=1)
                except SettingsError:
                    continue
                for row in rows:
                    tracker.update(row)
                tracker.forecast(2)
                Tracker.restore(tracker.snapshot()).particles(5)
                used.add(kind)
    assert used == set(FILTERS)
    assert not compiled.buffer
    assert all(kernel.signatures == [signature] for kernel, signature in jit.KERNELS)


USUAL_FIRST = """
import time
from nestrack import Tracker, simulate
from nestrack.kernels.core import jit
from nestrack.kernels import warming

def loaded():
    return sum(bool(kernel.signatures) for kernel, _ in jit.KERNELS)

start, warming._Rest.start = warming._Rest.start, lambda self: None
warming.warm_usual_first()
usual = loaded()
for model in ("constant-velocity", "coordinated-turn", "dpf-2d", "growth"):
    tracker = Tracker(model, seed=1)
    for row in simulate(model, 30, seed=1):
        tracker.update(row)
print(loaded() == usual, warming.is_warm())
start(warming._Rest())
while not warming.is_warm():
    time.sleep(0.01)
print(usual < loaded() == len(jit.KERNELS))
"""


def test_the_usual_kernels_serve_default_sessions_and_the_rest_follow():
    warm_up()
    done = subprocess.run(
        [sys.executable, "-c", USUAL_FIRST], capture_output=True, text=True, timeout=300
    )
    assert done.stdout.split() == ["True", "False", "True"], done.stderr


def run_small_kernels(cache):
    """In a new process, declare and run a kernel that calls another by its address."""
    script = cache.parent / "small.py"
    if not script.exists():
        script.write_text(SMALL)
    environment = os.environ | {"NESTRACK_CACHE": str(cache)}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


SMALL = """
from nestrack.kernels.core import jit

def double(x):
    return 2 * x

def twice(x):
    return linked_double(linked_double(x))

jit._sources = lambda module: {module: b""}
linked_double = jit.linked(jit.kernel(jit.INT)(double), jit.INT)
twice = jit.kernel(jit.INT)(twice)
print(twice(3), sum(twice.stats.cache_hits.values()))
"""


def test_a_second_process_loads_linked_kernels_from_the_cache(tmp_path):
    assert run_small_kernels(tmp_path / "cache") == ["12", "0"]
    assert run_small_kernels(tmp_path / "cache") == ["12", "1"]


def test_kernels_run_when_the_cache_cannot_be_written(tmp_path):
    # A file in the folder's place stops root too, unlike a permission.
    (tmp_path / "cache").write_text("")
    assert run_small_kernels(tmp_path / "cache") == ["12", "0"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cache", "small.py"]


@pytest.mark.parametrize("edited", ["maths", "simd", "instructions"])
def test_an_edit_to_an_imported_module_changes_the_cache_key(edited, tmp_path, monkeypatch):
    files, before = jit.module_files(), jit._digest("groups")
    (copy := tmp_path / "copy.py").write_bytes(files[edited].read_bytes() + b"# edited")
    monkeypatch.setattr(jit, "module_files", lambda: files | {edited: copy})
    monkeypatch.setattr(jit, "_sources", jit._sources.__wrapped__)
    assert jit._digest("groups") != before


def test_no_two_kernel_modules_share_a_name():
    assert len(jit.module_files()) == len(list(jit._HERE.glob("*/[!_]*.py")))
