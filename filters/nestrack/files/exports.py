"""Write estimates for other tools: GeoJSON and GPX for maps, and Parquet for tables."""

import math
import re
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from datetime import UTC, datetime
from itertools import groupby, islice
from typing import TYPE_CHECKING, Any
from xml.sax.saxutils import escape

import orjson

from nestrack.errors import NestrackError
from nestrack.files.parquet import need_pyarrow, table_as_parquet
from nestrack.files.writing import EstimateColumns, distinct

if TYPE_CHECKING:
    from nestrack.model import Model

MEDIA_TYPES = {
    "geojson": "application/geo+json",
    "gpx": "application/gpx+xml",
    "parquet": "application/vnd.apache.parquet",
}
_IDENTITY = ("key", "id", "label", "class")
_POINTS_IN_A_LINE = 50_000
_ROWS_AHEAD = 100
_PIECE_BYTES = 1 << 16
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

Estimate = Mapping[str, Any]
Point = dict[str, Any]
Path = tuple[dict[str, Any], Iterator[Point]]  # Whose it is, and its points in order of time.


def export(
    format: str,
    estimates: Iterable[Estimate],
    model: "Model",
    levels: Sequence[float] = (),
    latest: bool = False,
) -> Iterator[bytes]:
    """Return the pieces of a file, in bounded memory; or raise at once if there can be none.

    On a map, each member or track is a line; or a point, if these are the `latest` estimates.
    `levels` are those of the estimates' quantiles.
    """
    columns = EstimateColumns(model.states, model.outputs, levels, of_filter=False)
    each = _by_track(estimates)
    if format == "parquet":
        return _parquet(each, columns)
    if not {"lat", "lon"} <= {*model.states, *model.outputs}:
        raise NestrackError(f"{format} needs a model with states or outputs named lat and lon")
    points = ((_whose(x), point) for x in each if (point := _point(x, columns)))
    if format == "gpx":
        return _in_pieces(_gpx(map(_waypoint, points) if latest else _tracks(_paths(points))))
    if latest:
        return _in_pieces(_collection(_feature(whose, [point]) for whose, point in points))
    return _in_pieces(_collection(_lines(_paths(points))))


def _by_track(estimates: Iterable[Estimate]) -> Iterator[Estimate]:
    for estimate in estimates:
        if "tracks" in estimate:
            yield from ({**estimate, **track} for track in estimate["tracks"])
        else:
            yield estimate


def _parquet(estimates: Iterator[Estimate], columns: EstimateColumns) -> Iterator[bytes]:
    """The first estimates show which of the fields beside the states they all have."""
    need_pyarrow()

    def pieces() -> Iterator[bytes]:
        head = list(islice(estimates, _ROWS_AHEAD))
        fields = {name for estimate in head for name in estimate}
        before = {x: kind for x, kind in (("key", str), ("index", int), ("id", int)) if x in fields}
        after: dict[str, type] = {x: float for x in ("existence", "ess", "loglik") if x in fields}
        after |= {"status": str} if "status" in fields else {}
        after |= {"label": str} if "key" in fields else {}
        after |= {"detection": int, "class": str} if "id" in fields else {}
        blank = [None] * (len(columns.names) - 1)
        lines = (
            [
                *map(x.get, before),
                *(columns.cells(x) if "mean" in x else [x.get("t"), *blank]),
                *map(x.get, after),
            ]
            for part in (head, estimates)
            for x in part
        )
        kinds = [*before.values(), *[float] * len(columns.names), *after.values()]
        yield from table_as_parquet([*before, *columns.names, *after], lines, kinds)

    return pieces()


def _whose(estimate: Estimate) -> dict[str, Any]:
    return {name: estimate[name] for name in _IDENTITY if estimate.get(name) is not None}


def _point(estimate: Estimate, columns: EstimateColumns) -> Point | None:
    """Return an estimate's numbers by name, if it has a place on the Earth."""
    if "mean" not in estimate:
        return None
    means = {name: x["mean"] for name, x in estimate.get("outputs", {}).items()} | estimate["mean"]
    lat, lon = means.get("lat"), means.get("lon")
    if lat is None or lon is None or not (abs(lat) <= 90 and math.isfinite(lon)):
        return None
    place = [lon if abs(lon) <= 180 else (lon + 180) % 360 - 180, lat]
    facts = {x: estimate[x] for x in ("index", "status", "existence") if x in estimate}
    names = distinct([*facts, "time", *columns.names])
    cells = [*facts.values(), _rfc_3339(estimate["t"]), *columns.cells(estimate)]
    values = {x: cell for x, cell in zip(names, cells, strict=True) if x not in ("lat", "lon")}
    return {"place": place + ([] if means.get("alt") is None else [means["alt"]]), "values": values}


def _rfc_3339(t: float) -> str | None:
    try:
        return datetime.fromtimestamp(t, UTC).isoformat().replace("+00:00", "Z")
    except (ValueError, OverflowError, OSError):
        return None


def _paths(points: Iterable[tuple[dict[str, Any], Point]]) -> Iterator[Path]:
    """Gather each member's or track's points, which come mixed, in a temporary file."""
    owners: dict[tuple[Any, Any], tuple[int, dict[str, Any]]] = {}

    def numbered() -> Iterator[tuple[int, bytes]]:
        for whose, point in points:
            identity = whose.get("key"), whose.get("id")
            number, known = owners.setdefault(identity, (len(owners), {}))
            known |= whose
            yield number, orjson.dumps(point)

    # A server may ask for each piece on another thread.
    with closing(sqlite3.connect("", check_same_thread=False)) as spool:
        spool.execute("CREATE TABLE points (owner, point)")
        spool.executemany("INSERT INTO points VALUES (?, ?)", numbered())
        rows = spool.execute("SELECT owner, point FROM points ORDER BY owner, rowid")
        groups = groupby(rows, lambda row: row[0])
        for (_, whose), (_, group) in zip(owners.values(), groups, strict=True):
            yield whose, (orjson.loads(point) for _, point in group)


def _segments(points: Iterator[Point]) -> Iterator[list[Point]]:
    """Cut a path where its time starts again, and where it crosses the antimeridian."""
    segment: list[Point] = []
    for point in points:
        if segment:
            last = segment[-1]
            is_cut = point["values"]["t"] < last["values"]["t"]
            is_cut |= abs(point["place"][0] - last["place"][0]) > 180
            if is_cut or len(segment) >= _POINTS_IN_A_LINE:
                yield segment
                segment = []
        segment.append(point)
    yield segment


def _lines(paths: Iterable[Path]) -> Iterator[dict[str, Any]]:
    return (_feature(whose, segment) for whose, points in paths for segment in _segments(points))


def _feature(whose: dict[str, Any], points: list[Point]) -> dict[str, Any]:
    first = points[0]["values"]
    if len(points) == 1:
        geometry, facts = {"type": "Point", "coordinates": points[0]["place"]}, first
    else:
        geometry = {"type": "LineString", "coordinates": [point["place"] for point in points]}
        along = {name: [point["values"].get(name) for point in points] for name in first}
        along["times"] = times = along.pop("time")
        facts = {"start": times[0], "end": times[-1], "coordinateProperties": along}
    names = distinct([*whose, *facts])
    properties = dict(zip(names, [*whose.values(), *facts.values()], strict=True))
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _collection(features: Iterable[dict[str, Any]]) -> Iterator[bytes]:
    yield b'{"type":"FeatureCollection","features":['
    for number, feature in enumerate(features):
        yield b"," * bool(number) + b"\n" + orjson.dumps(feature)
    yield b"\n]}\n"


def _gpx(elements: Iterable[str]) -> Iterator[bytes]:
    """gpxpy would hold the whole document in memory."""
    yield b'<?xml version="1.0" encoding="UTF-8"?>\n'
    yield b'<gpx version="1.1" creator="Nestrack" xmlns="http://www.topografix.com/GPX/1/1">\n'
    yield from map(str.encode, elements)
    yield b"</gpx>\n"


def _tracks(paths: Iterable[Path]) -> Iterator[str]:
    for whose, points in paths:
        yield f"<trk>{_naming(whose)}\n"
        for segment in _segments(points):
            yield "<trkseg>\n"
            yield from (_gpx_point("trkpt", point) for point in segment)
            yield "</trkseg>\n"
        yield "</trk>\n"


def _waypoint(owned: tuple[dict[str, Any], Point]) -> str:
    return _gpx_point("wpt", owned[1], _naming(owned[0]))


def _gpx_point(tag: str, point: Point, naming: str = "") -> str:
    (lon, lat, *height), time = point["place"], point["values"]["time"]
    inside = "".join(f"<ele>{x:.3f}</ele>" for x in height) + f"<time>{time}</time>" * bool(time)
    lon = -180 if round(lon, 9) == 180 else lon  # GPX's range leaves 180 out.
    return f'<{tag} lat="{lat:.9f}" lon="{lon:.9f}">{inside}{naming}</{tag}>\n'


def _naming(whose: Mapping[str, Any]) -> str:
    texts = (("name", whose.get("key", whose.get("id"))), ("desc", whose.get("label")))
    return "".join(
        f"<{tag}>{escape(_NOT_XML.sub('�', str(text)))}</{tag}>"
        for tag, text in texts
        if text is not None
    )


def _in_pieces(parts: Iterable[bytes]) -> Iterator[bytes]:
    piece = bytearray()
    for part in parts:
        piece += part
        if len(piece) >= _PIECE_BYTES:
            yield bytes(piece)
            piece.clear()
    yield bytes(piece)
