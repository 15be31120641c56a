"""Drive Chromium, for the dashboard's tests and its benchmark."""

import os
import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.external import unavailable

NAMES = ("chromium", "chromium-browser", "google-chrome")


@contextmanager
def chromium():
    paths = (os.environ.get("NESTRACK_CHROMIUM"), *map(shutil.which, NAMES))
    path = next(filter(None, paths), None)
    if not path:
        unavailable("Chromium is not on PATH; install it, or set NESTRACK_CHROMIUM")
    with sync_playwright() as playwright:
        # No name resolves, so no test can ask a public server for tiles.
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        flags = ["--disable-gpu", "--disable-quic", "--no-proxy-server", offline]
        browser = playwright.chromium.launch(executable_path=path, args=flags)
        yield browser
        browser.close()
