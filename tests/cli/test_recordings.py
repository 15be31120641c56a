"""Real recordings, through a real server with default settings."""

import math
import re
from pathlib import Path

import pytest

from tests.external import recording
from tests.files.reading import GPS, read

MODELS = Path(__file__).resolve().parents[2] / "examples" / "models"


# `benchmarks.recordings` tracks all 73,695 rows of the first; a test has time for a sixth.
@pytest.mark.parametrize(
    ("name", "rows", "bound"), [("lost-in-the-woods", 12_000, 0.028), ("plaza2", 5906, 0.47)]
)
def test_a_robot_is_tracked_to_its_reference_accuracy(nestrack, url, name, rows, bound):
    folder, model = recording(name), MODELS / f"{name}.json"
    lines = (folder / "events.csv").read_text().splitlines(keepends=True)
    Path("events.csv").write_text("".join(lines[: 1 + rows]))
    result = nestrack(
        "replay", "events.csv", "--model", model, "--truth", folder / "truth.csv", "--url", url
    )
    assert result.status == 0 and "refused" not in result.err
    assert result.out.count("\n") == 1 + rows
    assert float(re.search(r"position RMSE (\S+)", result.err)[1]) <= bound


@pytest.mark.parametrize(
    ("name", "rows", "remark"),
    [
        ("gpx/around-visnjan-with-car.gpx", 104, "104 rows"),
        ("gpx/cerknicko-without-times.gpx", 5, "skipped 291 track points without a time"),
        ("gpx/korita-zbevnica.gpx", 513, "skipped 358 track points without a time"),
        ("nmea/telit-he910.log", 187, "1 refused as late"),
        ("nmea/ublox-8.log", 72, "skipped 1 sentence cut short"),
    ],
)
def test_a_gps_log_is_followed_to_within_metres(nestrack, name, rows, remark):
    result = nestrack("replay", recording(name), "--model", "gps")
    assert result.status == 0 and remark in result.err
    assert len(result.lines) == rows
    fixes = read(recording(name).read_bytes(), GPS)
    gaps = [
        111_195
        * math.dist(
            *([float(place[key]) for key in ("lat", "lon")] for place in (line, fix["values"]))
        )
        for line, fix in zip(result.lines, fixes, strict=True)
        if line["status"] != "late"
    ]
    assert max(gaps) < 25
