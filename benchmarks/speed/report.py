"""The options of a run, and how its figures are shown."""

import os
import platform
import re
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path


@dataclass
class Run:
    quick: bool
    environments: Path
    plot: Path | None
    targets: list = field(default_factory=list)

    def size(self, full, quick):
        return quick if self.quick else full

    def at_least(self, what, value, bound, unit="×"):
        self.target(what, f"{value:.3g}{unit}", f"≥ {bound}{unit}", value >= bound)

    def at_most(self, what, value, bound, unit="×"):
        self.target(what, f"{value:.3g}{unit}", f"≤ {bound}{unit}", value <= bound)

    def target(self, what, measured, wanted, met):
        self.targets.append([what, measured, wanted, "met" if met else "MISSED"])

    def show_targets(self):
        table(["what", "measured", "target", ""], self.targets)


def table(header, rows):
    """Print a Markdown table."""
    lines = [[cell(value) for value in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("|", " | ".join(map(str.ljust, line, widths)), "|")
    print(flush=True)


def cell(value):
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def machine():
    facts = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", facts)
    simd = next((kind for kind in ("avx512f", "avx2", "asimd") if f" {kind}" in facts), "no AVX2")
    return (
        f"{os.cpu_count()} cores of {name[1] if name else platform.machine()} ({simd}); "
        f"Python {platform.python_version()}, numba {version('numba')}"
    )
