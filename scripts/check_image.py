"""Build the image, stream rows to a server in it, and start it again on the same volume.

    python scripts/check_image.py [--engine docker|buildah] [--base IMAGE]

Needs the `dev` extra. Buildah needs no daemon, but shares this machine's network.
"""

import argparse
import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx
import psutil

from nestrack_client import Client

ROOT = Path(__file__).resolve().parents[1]
NAME = f"nestrack-check-{secrets.token_hex(4)}"
KEY = secrets.token_urlsafe(16)
ROWS = 300
START_SECONDS = 900


def output(*command: str) -> str:
    return subprocess.check_output(command, text=True).strip()


def quietly(*command: str) -> int:
    return subprocess.call(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


class Docker:
    """Runs the image as compose.yaml does."""

    def build(self, flags: list[str]) -> list[str]:
        """Build the image and return its health check."""
        subprocess.run(["docker", "build", *flags], check=True)
        config = json.loads(output("docker", "image", "inspect", NAME))[0]["Config"]
        return list(config["Healthcheck"]["Test"][1:])

    def serve(self, port: int) -> list[str]:
        return [
            *("docker", "run", "--rm", "--name", NAME, "--volume", f"{NAME}:/data"),
            *("--read-only", "--tmpfs", "/tmp", "--cap-drop", "ALL"),
            *("--publish", f"127.0.0.1:{port}:8000", "--env", f"NESTRACK_API_KEYS={KEY}", NAME),
        ]

    def inside(self, port: int, *command: str) -> list[str]:
        return ["docker", "exec", NAME, *command]

    def terminate(self, runner: psutil.Process) -> None:
        runner.terminate()  # Docker passes it on.

    def clean_up(self) -> None:
        for kind in ("container", "volume", "image"):
            quietly("docker", kind, "rm", "--force", NAME)


class Buildah:
    """Runs the image's own user, variables and command in a chroot."""

    TOOL = ("buildah", "--storage-driver", "vfs")

    def __init__(self) -> None:
        self.volume = tempfile.mkdtemp(prefix=NAME)

    def build(self, flags: list[str]) -> list[str]:
        """Build the image and return its health check."""
        how = ("--isolation", "chroot", "--format", "docker", "--no-cache", "--force-rm")
        subprocess.run([*self.TOOL, "build", *how, *flags], check=True)
        output(*self.TOOL, "from", "--pull-never", "--name", NAME, NAME)
        config = json.loads(output(*self.TOOL, "inspect", NAME))["Docker"]["config"]
        self.command = config["Entrypoint"] + config["Cmd"]
        # Docker gives a new volume the owner of the image's folder; do the same.
        owner = Path(output(*self.TOOL, "mount", NAME), "data").stat()
        os.chown(self.volume, owner.st_uid, owner.st_gid)
        return list(config["Healthcheck"]["Test"][1:])

    def serve(self, port: int) -> list[str]:
        return self.inside(port, *self.command)

    def inside(self, port: int, *command: str) -> list[str]:
        variables = {"HOST": "127.0.0.1", "PORT": port, "API_KEYS": KEY}
        return [
            *(*self.TOOL, "run", "--isolation", "chroot", "--volume", f"{self.volume}:/data"),
            *(f"--env=NESTRACK_{name}={value}" for name, value in variables.items()),
            *(NAME, "--", *command),
        ]

    def terminate(self, runner: psutil.Process) -> None:
        """Signal the server itself: buildah would answer SIGTERM by killing it."""
        for child in runner.children(recursive=True):
            if child.name() == self.command[0]:
                child.terminate()

    def clean_up(self) -> None:
        quietly(*self.TOOL, "rm", NAME)
        quietly(*self.TOOL, "rmi", NAME)
        shutil.rmtree(self.volume)


def check(holds: object, claim: str) -> None:
    print(f"{'ok' if holds else 'FAILED'}: {claim}", flush=True)
    if not holds:
        sys.exit(1)


@contextmanager
def serving(engine: Docker | Buildah, port: int) -> Iterator[Client]:
    url, started = f"http://127.0.0.1:{port}", time.monotonic()
    server = subprocess.Popen(engine.serve(port), stdin=subprocess.DEVNULL)
    try:
        while status(f"{url}/readyz") != 200:
            if server.poll() is not None or time.monotonic() > started + START_SECONDS:
                check(False, "the server starts")
            time.sleep(0.5)
        print(f"ready after {time.monotonic() - started:.0f} s", flush=True)
        with Client(url, api_key=KEY) as client:
            yield client
    finally:
        if server.poll() is None:
            engine.terminate(psutil.Process(server.pid))
        try:
            code = server.wait(60)
        finally:
            server.terminate()
    check(code == 0 and status(f"{url}/healthz") is None, "the server stops cleanly on SIGTERM")


def status(url: str) -> int | None:
    try:
        return httpx.get(url, trust_env=False).status_code
    except httpx.TransportError:
        return None


def exercise(engine: Docker | Buildah, health_check: list[str]) -> None:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    url = f"http://127.0.0.1:{port}"

    def succeeds(*command: str) -> bool:
        return quietly(*engine.inside(port, *command)) == 0

    def kernel_files() -> set[str]:
        listing = ("find", "/data/cache", "-name", "*.nbc", "-printf", "%p %T@\\n")
        return set(output(*engine.inside(port, *listing)).splitlines())

    with serving(engine, port) as client:
        check(succeeds(*health_check), "the health check passes")
        check(not succeeds("env", "NESTRACK_PORT=0", *health_check), "it fails with no server")
        check(output(*engine.inside(port, "id", "-u")) != "0", "the user is not root")
        check(succeeds("python3", "-c", "import nats"), "the cluster extra is installed")
        check(status(f"{url}/v1/sessions") == 401, "the API needs a key")
        check(status(url) == status(f"{url}/static/plotly.min.js") == 200, "the dashboard is there")
        served = httpx.get(f"{url}/static/nestrack.js", trust_env=False).content
        check(served == (ROOT / "clients/js/nestrack.js").read_bytes(), "so is the client it uses")
        rows = client.simulate("dpf-2d", steps=2 * ROWS)
        unbroken = client.create_session("dpf-2d", seed=1).send(rows)
        replies = client.create_session("dpf-2d", id="kept", seed=1).send(rows[:ROWS])
        check(replies[-1].index == ROWS, f"{ROWS} streamed rows are answered")
        compiled = kernel_files()
    with serving(engine, port) as client:
        replies += client.session("kept").send(rows[ROWS:])
        same = [reply.mean for reply in replies] == [reply.mean for reply in unbroken]
        check(same, "after a restart the session goes on as an unbroken one does")
        # The rarer kernels go on being compiled in the background.
        check(compiled and kernel_files() >= compiled, "the kernels come from the volume")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--engine", choices=["docker", "buildah"], help="Docker, if it is running")
    parser.add_argument("--base", help="a base image to use in place of the Dockerfile's")
    options = parser.parse_args()
    has_docker = shutil.which("docker") and quietly("docker", "info") == 0
    name = options.engine or ("docker" if has_docker else "buildah")
    if not shutil.which(name):
        parser.error("this needs a running Docker engine, or buildah")
    engine = Docker() if name == "docker" else Buildah()
    flags = ["--build-arg", f"BASE={options.base}"] if options.base else []
    if options.base and name == "buildah":
        flags.append("--pull-never")
    try:
        exercise(engine, engine.build([*flags, "--tag", NAME, str(ROOT)]))
    except subprocess.CalledProcessError as error:
        sys.exit(f"FAILED: {name} ended with status {error.returncode}")
    finally:
        engine.clean_up()


if __name__ == "__main__":
    main()
