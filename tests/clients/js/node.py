"""Find Node, for the tests that need it."""

import shutil
import subprocess
from functools import cache

from tests.external import unavailable


@cache
def node_command():
    """Return the command that runs Node with a global WebSocket."""
    node = shutil.which("node") or unavailable("Node 20 or later is not on PATH")
    version = subprocess.check_output([node, "--version"], text=True)
    major = int(version.lstrip("v").split(".")[0])
    if major < 20:
        unavailable(f"Node 20 or later is needed, not {version}")
    return [node, "--experimental-websocket"] if major < 22 else [node]
