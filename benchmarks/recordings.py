"""Track the two real recordings with `nestrack replay`, through a server with default settings.

python -m benchmarks.recordings [SEED ...]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.external import FOLDER
from tests.servers import Server

MODELS = Path(__file__).resolve().parents[1] / "examples" / "models"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        for name in ("plaza2", "lost-in-the-woods"):
            for seed in sys.argv[1:] or ["0"]:
                print(f"\n{name}, seed {seed}", flush=True)
                command = [sys.executable, "-m", "nestrack_server.cli", "replay"]
                files = [FOLDER / name / "events.csv", "--truth", FOLDER / name / "truth.csv"]
                options = ["--model", MODELS / f"{name}.json", "--seed", seed, "--out", os.devnull]
                subprocess.run([*command, *files, *options, "--url", server.url], check=True)


if __name__ == "__main__":
    main()
