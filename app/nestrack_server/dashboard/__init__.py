"""The dashboard: one page of plain ES modules that uses the public API like any other client."""

from importlib.util import find_spec
from pathlib import Path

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

# Plotly adds an empty <style> element and fills it through the CSSOM. This is the hash of "".
_EMPTY_STYLE = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    f"style-src 'self' {_EMPTY_STYLE}",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
)
_HEADERS = {
    "Cache-Control": "no-cache",  # Revalidate, so that an upgrade never mixes old and new modules.
    "Content-Security-Policy": "; ".join(_POLICY),
    "Referrer-Policy": "no-referrer",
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

    def send(name: str, request: Request) -> Response:
        if name not in assets:
            raise HTTPException(404, "the dashboard has no such file")
        path = assets[name]
        response = files.file_response(path, path.stat(), request.scope)
        response.headers.update({**_HEADERS, "Content-Type": _MEDIA_TYPES[path.suffix]})
        return response

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    def page(request: Request) -> Response:
        return send("index.html", request)

    @app.api_route("/static/{name}", methods=["GET", "HEAD"], include_in_schema=False)
    def asset(name: str, request: Request) -> Response:
        return send(name, request)
