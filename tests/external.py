"""Locate the real recordings, which are published by others and are not part of the project."""

import os
from pathlib import Path

import pytest

DEFAULT = Path(__file__).resolve().parents[2] / "shared" / "data"
FOLDER = Path(os.environ.get("NESTRACK_RECORDINGS", DEFAULT))


def unavailable(reason):
    """Skip the calling test; in CI, where nothing may be skipped, fail it."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def recording(name):
    """Return the folder of one recording."""
    if not (FOLDER / name).exists():
        unavailable(f"the {name} recording is absent; set NESTRACK_RECORDINGS to its parent folder")
    return FOLDER / name
