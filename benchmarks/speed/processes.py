"""Install each peer in an environment of its own, and talk to its process."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

CHECKOUT = Path(__file__).parents[2]
# `particles` needs NumPy 1, so they can't share an environment.
REQUIREMENTS = {
    "JAX, per step": "jax==0.10.2",
    "JAX, lax.scan": "jax==0.10.2",
    "particles": "particles==0.4",
    "Stone Soup": "stonesoup==1.9.1",
}
_ONE_THREAD = {f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


def python_with(requirement, environments):
    folder = environments / requirement.replace("==", "-")
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not (folder / "installed").exists():
        print(f"Installing {requirement} in {folder}", file=sys.stderr)
        if uv := shutil.which("uv"):
            subprocess.run([uv, "venv", "-q", "--clear", "-p", sys.executable, folder], check=True)
            subprocess.run([uv, "pip", "install", "-q", "-p", python, requirement], check=True)
        else:
            subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
            subprocess.run([python, "-m", "pip", "install", "-q", requirement], check=True)
        (folder / "installed").touch()
    return python


class Runner:
    """One of `runners`, which waits between series so that all can take turns."""

    def __init__(self, name, environments):
        self.name, requirement = name, REQUIREMENTS.get(name)
        python = python_with(requirement, environments) if requirement else sys.executable
        self._process = subprocess.Popen(
            [python, "-m", "benchmarks.speed.runners", name],
            cwd=CHECKOUT,
            env=os.environ | _ONE_THREAD,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._process.kill()
        self._process.communicate()

    def filter(self, model, count, rows, seed=0):
        """Return the CPU seconds per row, and the means after each row but the first."""
        print(json.dumps([model, count, seed, rows]), file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        if not answer:
            raise SystemExit(f"{self.name} failed; its error is above")
        seconds, means = json.loads(answer)
        return seconds / len(means), np.array(means)
