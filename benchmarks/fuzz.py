"""Run the server's property tests and Schemathesis with many more examples than the suite does."""

import argparse
import os
import sys
from pathlib import Path

import pytest


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--depth", type=int, default=10, help="times the suite's examples")
    os.environ["FUZZ_DEPTH"] = str(parser.parse_args().depth)
    tests = Path(__file__).parents[1] / "tests" / "server" / "routes" / "test_fuzz.py"
    return pytest.main([str(tests), "-v", "-rP", "--tb=short", "--timeout=0"])


if __name__ == "__main__":
    sys.exit(main())
