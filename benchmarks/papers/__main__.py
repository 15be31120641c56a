"""Reproduce the five papers: print each experiment's tables, and save them with its plots."""

import argparse
import time
from pathlib import Path

from tqdm import tqdm

from benchmarks.papers import ahmed, ahmed_ordering, chan, chen, djuric, johansen
from benchmarks.papers.report import Report
from nestrack.kernels import set_threads, warm_up

EXPERIMENTS = {
    "chen": chen.table_one,
    "ahmed-2d": ahmed.two_states,
    "ahmed-4d": ahmed.four_states,
    "ahmed-proposal": ahmed.proposals,
    "ahmed-bandits": ahmed_ordering.bandits,
    "ahmed-change": ahmed_ordering.change_point,
    "djuric": djuric.rings,
    "johansen": johansen.toy,
    "chan": chan.tunings,
}
QUICK = 0.05


def main(arguments: list[str] | None = None) -> None:
    listing = "\n".join(f"  {name:16}{run.__doc__}" for name, run in EXPERIMENTS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks.papers",
        description=__doc__,
        epilog=f"experiments:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help="all of them by default")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--scale", type=float, default=1.0, help="multiply the number of runs")
    size.add_argument(
        "--quick", dest="scale", action="store_const", const=QUICK, help=f"--scale {QUICK}"
    )
    parser.add_argument("--out", type=Path, default=Path("build/papers"), help="%(default)s")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(f"no experiment is called {unknown[0]}; choose from {', '.join(EXPERIMENTS)}")
    if not 0 < options.scale < 1e6:
        parser.error("--scale must be a positive number")

    options.out.mkdir(parents=True, exist_ok=True)
    set_threads(1)
    with tqdm(desc="kernels", leave=False) as bar:

        def show(done: int, total: int, _: str) -> None:
            bar.n, bar.total = done, total
            bar.refresh()

        warm_up(show)
    names = options.names or list(EXPERIMENTS)
    for number, name in enumerate(names, 1):
        print(f"\n## [{number}/{len(names)}] {EXPERIMENTS[name].__doc__}", flush=True)
        start = time.process_time()
        EXPERIMENTS[name](Report(options.out, name, options.scale))
        print(f"\n({time.process_time() - start:.0f} s of CPU)", flush=True)
    print(f"\nTables and plots are in {options.out}")


if __name__ == "__main__":
    main()
