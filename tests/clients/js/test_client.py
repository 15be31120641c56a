"""Run the JavaScript client's scenarios, and its manual's examples, against a real server."""

import os
import re
import subprocess
import threading
from pathlib import Path

import pytest

from tests.clients.js.node import node_command
from tests.servers import Server

HERE = Path(__file__).parent
ROOT = HERE.parents[2]
SCENARIOS = re.findall(r"^  async (\w+)\(\) {$", (HERE / "scenarios.mjs").read_text("utf-8"), re.M)
KEY = "k>>>???/+="  # Not valid in a subprotocol, and its base64 has both + and /.


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    node_command()
    with Server(tmp_path_factory.mktemp("js"), "--max-body", "500000", keys=[KEY]) as server:
        yield server


def run_node(server, *arguments):
    """Return a script's output, obeying its orders for the server meanwhile."""
    with subprocess.Popen(
        [*node_command(), *arguments],
        env=os.environ | {"NESTRACK_URL": server.url, "NESTRACK_KEY": KEY},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    ) as node:
        watchdog = threading.Timer(240, node.kill)
        watchdog.start()
        output = ""
        try:
            for line in node.stdout:
                output += line
                if line.startswith("server: "):
                    getattr(server, line.split()[1])()
                    print(file=node.stdin, flush=True)
            assert node.wait() == 0, output[-4000:]
        finally:
            watchdog.cancel()
            node.kill()
            if server.process.poll() is not None:
                server.start()
    return output


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_scenario(server, scenario):
    assert "passed" in run_node(server, HERE / "scenarios.mjs", scenario)


def test_the_examples_in_the_manual_run(server, tmp_path):
    page = (ROOT / "docs" / "javascript-client.md").read_text("utf-8")
    script = "\n".join(re.findall(r"^```js\n(.*?)^```", page, re.M | re.S))
    script = script.replace("http://127.0.0.1:8000", server.url)
    script = script.replace("nestrack-client", (ROOT / "clients/js/nestrack.js").as_uri())
    (tmp_path / "manual.mjs").write_text(script, "utf-8")
    assert "refused: late" in run_node(server, tmp_path / "manual.mjs")
