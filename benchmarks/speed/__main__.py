"""Measure Nestrack's speed beside its peers, in the library and through the server.

    python -m benchmarks.speed [SECTION ...] [--quick] [--aims] [--plot FILE]

Targets are ratios within one run, but a busy machine still distorts them. The first run installs
the peers, each in an environment of its own.
"""

import argparse
import time
from pathlib import Path

from benchmarks.speed import crowd, gaussian, library, particles, race, serving, workers
from benchmarks.speed.report import Run, machine

SECTIONS = {
    "gaussian": gaussian.gaussian,
    "peers": race.peers,
    "particles": particles.particles,
    "nested": library.nested,
    "controllers": library.controllers,
    "threads": library.threads,
    "scaling": library.scaling,
    "frames": serving.frames,
    "round-trip": serving.round_trip,
    "crowd": crowd.crowd,
    "workers": workers.workers,
    "start": serving.start,
    "crowd-controllers": crowd.controlled_crowd,
}
USUAL = list(SECTIONS)[:-1]
AIMS = ("gaussian", "particles", "controllers", "round-trip", "workers")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "sections", nargs="*", help=f"any of {', '.join(SECTIONS)} [all but the last]"
    )
    parser.add_argument("--quick", action="store_true", help="fewer and shorter rounds")
    parser.add_argument("--aims", action="store_true", help="the main ratios, in a few minutes")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the peers' times")
    parser.add_argument(
        "--environments", type=Path, metavar="DIR", default=Path.home() / ".cache/nestrack-peers",
        help="where the peers are installed [~/.cache/nestrack-peers]",
    )  # fmt: skip
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    if args.plot and args.sections and "peers" not in args.sections:
        parser.error("--plot needs the section peers")

    if args.aims:
        args.sections, args.quick = [*AIMS, *args.sections], True
    run, began = Run(args.quick, args.environments, args.plot), time.perf_counter()
    print(machine())
    for name in args.sections or USUAL:
        print(f"\n## {SECTIONS[name].__doc__.splitlines()[0].rstrip('.')}\n", flush=True)
        SECTIONS[name](run)
    print(f"\n## Targets ({time.perf_counter() - began:.0f} s in all)\n")
    run.show_targets()


if __name__ == "__main__":
    main()
