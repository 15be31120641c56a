"""`replay --out` writes what the file's ending names, as other programs read it."""

import json
from io import BytesIO

import gpxpy
import pandas as pd
import pytest
import shapely

from nestrack.files.exports import export
from nestrack.model import load_model
from nestrack_server.cli import main

ODD = '<b>&"=船'


@pytest.fixture
def replayed(tmp_path):
    fixes = pd.DataFrame({"ship": [ODD, "b"] * 4, "t": [1.9e9 + 10 * (n // 2) for n in range(8)]})
    fixes = fixes.assign(lat=[50, 51] * 4, lon=[1 + n / 1e4 for n in range(8)])
    fixes.loc[6, "t"] = 1.9e9 + 1  # It is refused as late.
    fixes.to_parquet(tmp_path / "fixes.parquet")

    def replay(ending):
        out = tmp_path / f"out.{ending}"
        flags = "--model", "gps", "--by", "ship", "--out", str(out)
        assert main(["replay", str(tmp_path / "fixes.parquet"), *flags]) == 0
        return out

    return replay


def test_each_format_has_the_numbers_of_the_csv(replayed):
    table = pd.read_csv(replayed("csv"), float_precision="round_trip")
    pd.testing.assert_frame_equal(pd.read_parquet(replayed("parquet"))[table.columns], table)
    ships = dict(list(table.dropna().groupby("key", sort=False)))
    text, gpx = replayed("geojson").read_text(), gpxpy.parse(replayed("gpx").read_text())
    features = json.loads(text)["features"]
    assert [x["properties"]["key"] for x in features] == [x.name for x in gpx.tracks] == [ODD, "b"]
    for line, feature, track, ship in zip(
        shapely.from_geojson(text).geoms, features, gpx.tracks, ships.values(), strict=True
    ):
        assert [*map(list, line.coords)] == ship[["lon", "lat"]].to_numpy().tolist()
        along = feature["properties"]["coordinateProperties"]
        assert (
            along["lat_std"] == [*ship["lat_std"]] and along["times"][0] == "2030-03-17T17:46:40Z"
        )
        points = track.segments[0].points
        assert [x.time.timestamp() for x in points] == [*ship["t"]]
        assert [x.longitude for x in points] == pytest.approx([*ship["lon"]], abs=1e-9)


def test_another_formats_ending_gets_csv_and_a_remark(replayed, capsys):
    assert replayed("kml").read_text().startswith("key,t,")
    assert "will hold CSV" in capsys.readouterr().err


def test_a_map_of_a_model_without_a_place_is_refused_at_once(tmp_path, capsys):
    assert main(["replay", "-", "--model", "growth", "--out", str(tmp_path / "a.gpx")]) == 1
    assert "lat and lon" in capsys.readouterr().err and not [*tmp_path.iterdir()]


def test_a_damaged_parquet_file_is_named(tmp_path, capsys):
    (tmp_path / "cut").write_bytes(pd.DataFrame({"y": [1.0]}).to_parquet()[:-20])
    assert main(["replay", str(tmp_path / "cut"), "--model", "growth"]) == 1
    assert "this Parquet can't be read" in capsys.readouterr().err


PLACE = load_model(
    {"initial": {"lat": "normal(0, 1)", "lon": "normal(0, 1)"}, "observe": {"y": "normal(lat, 1)"}}
)


def at(t, lon):
    return {"t": t, "mean": {"lat": 0.0, "lon": lon}, "std": {"lat": 1.0, "lon": 1.0}}


def test_a_line_is_cut_at_the_antimeridian_and_at_a_reset():
    path = [at(0, 178), at(1, 179), at(2, 181), at(3, 182), at(0, 182)]
    features = json.loads(b"".join(export("geojson", path, PLACE)))["features"]
    places = [[[178, 0], [179, 0]], [[-179, 0], [-178, 0]], [-178, 0]]
    assert [x["geometry"]["coordinates"] for x in features] == places


def test_tracks_members_and_nothing_at_all_can_be_written():
    scans = [{"t": t, "tracks": [at(t, id) | {"id": id} for id in (4, 2)]} for t in (0, 1)]
    assert [x.name for x in gpxpy.parse(b"".join(export("gpx", scans, PLACE))).tracks] == ["4", "2"]
    assert [*pd.read_parquet(BytesIO(b"".join(export("parquet", scans, PLACE))))["id"]] == [
        4,
        2,
    ] * 2
    members = [at(0, 1) | {"key": "a", "label": "Ann & Bo"}]
    (point,) = gpxpy.parse(b"".join(export("gpx", members, PLACE, latest=True))).waypoints
    assert (point.name, point.description) == ("a", "Ann & Bo")
    assert json.loads(b"".join(export("geojson", [], PLACE)))["features"] == []
    assert pd.read_parquet(BytesIO(b"".join(export("parquet", [], PLACE)))).empty
