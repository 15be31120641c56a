"""Run the sections named, or all of them. Those on recordings need NESTRACK_RECORDINGS."""

import argparse
import os
import sys

from benchmarks.controllers import accuracy, ordering, tuning

SECTIONS = {
    section.__name__: section
    for section in (
        *(accuracy.nested, accuracy.defaults, accuracy.recordings),
        *(ordering.exp3, ordering.change, ordering.rewards),
        *(tuning.noise, tuning.guided, tuning.chan),
    )
}

sys.stdout.reconfigure(line_buffering=True)
parser = argparse.ArgumentParser("python -m benchmarks.controllers", description=__doc__)
parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
parser.add_argument("--scale", type=float, default=1.0, help="the share of the runs to make")
args = parser.parse_args()
if unknown := set(args.sections) - SECTIONS.keys():
    parser.error(f"no such section: {', '.join(sorted(unknown))}")
for name in args.sections or SECTIONS:
    print(f"\n{name}: {SECTIONS[name].__doc__}")
    try:
        SECTIONS[name](args.scale)
    except KeyError:
        if "NESTRACK_RECORDINGS" in os.environ:
            raise
        print("skipped the recordings: set NESTRACK_RECORDINGS to the folder that holds them")
