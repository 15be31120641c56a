"""The dashboard: one page of plain ES modules that uses the public API like any other client."""

import json
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from fastapi import FastAPI, HTTPException, Request, Response
from starlette.staticfiles import StaticFiles

_STATIC = Path(__file__).parent / "static"

# Not left to `mimetypes`: some systems call .js plain text, which browsers won't run as a module.
_MEDIA_TYPES = {
    ".css": "text/css; charset=utf-8",
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}

# Plotly adds empty styles, as elements and attributes, and fills them through the CSSOM. This is
# the hash of "", so no other style may be inline.
_EMPTY_STYLE = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
_OPENSTREETMAP = {
    "url": "https://tile.openstreetmap.org/{z}/{x}/{y}.png",
    "name": "OpenStreetMap",
    "credit": "© OpenStreetMap contributors",
    "terms": "https://www.openstreetmap.org/copyright",
    "shown": False,  # Tiles tell their server where the user looks, so they wait to be asked for.
}


def _tiles(option: str) -> dict[str, Any] | None:
    """Return what the page is told of the map's tiles, given `--tiles`."""
    if option == "none":
        return None
    if option in ("", _OPENSTREETMAP["url"]):
        return _OPENSTREETMAP | {"shown": bool(option)}
    return {"url": option, "name": "Tiles", "shown": True}


def _headers(tiles: dict[str, Any] | None) -> dict[str, str]:
    """Return the headers of every file. The tiles' server is the only other that may be reached."""
    other = " {0.scheme}://{0.netloc}".format(urlsplit(tiles["url"])) if tiles else ""
    policy = (
        "default-src 'none'",
        "script-src 'self'",
        "worker-src blob:",  # MapLibre's.
        f"style-src 'self' 'unsafe-hashes' {_EMPTY_STYLE}",
        f"img-src 'self' data: blob:{other}",  # Plotly makes a heat map an image.
        f"connect-src 'self'{other}",
        "base-uri 'none'",
        "form-action 'none'",
        "frame-ancestors 'none'",
    )
    return {
        "Cache-Control": "no-cache",  # Revalidate, so an upgrade never mixes old and new modules.
        "Content-Security-Policy": "; ".join(policy),
        "Referrer-Policy": "strict-origin",  # OpenStreetMap refuses tiles to a page that has none.
        "X-Content-Type-Options": "nosniff",
    }


def _find_assets() -> dict[str, Path]:
    """Return every file that may be served, by name."""
    assets = {path.name: path for path in _STATIC.iterdir() if path.suffix in _MEDIA_TYPES}
    if "nestrack.js" not in assets:  # A wheel has the client here; a checkout, only its source.
        assets["nestrack.js"] = Path(__file__).parents[3] / "clients" / "js" / "nestrack.js"
    plotly = find_spec("plotly")  # Importing it would slow the server's start.
    if plotly and plotly.origin:
        assets["plotly.min.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
    return assets


def install(app: FastAPI) -> None:
    """Serve the page at `/` and its files under `/static/`. They hold no data and need no key."""
    assets = _find_assets()
    files = StaticFiles()
    tiles = _tiles(app.state.service.options.tiles)
    headers = _headers(tiles)

    def send(name: str, request: Request) -> Response:
        if name == "server.js":
            text = f"export const tiles = {json.dumps(tiles)};\n"
            return Response(text, headers=headers, media_type=_MEDIA_TYPES[".js"])
        if name not in assets:
            raise HTTPException(404, "the dashboard has no such file")
        path = assets[name]
        response = files.file_response(path, path.stat(), request.scope)
        response.headers.update({**headers, "Content-Type": _MEDIA_TYPES[path.suffix]})
        return response

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    def page(request: Request) -> Response:
        return send("index.html", request)

    @app.api_route("/static/{name}", methods=["GET", "HEAD"], include_in_schema=False)
    def asset(name: str, request: Request) -> Response:
        return send(name, request)
