import json
from datetime import datetime
from functools import reduce
from operator import xor

import gpxpy
import pytest

from tests.external import recording
from tests.files.reading import GPS, ROBOT, column, read, refusal

MIDNIGHT = 1_896_134_400  # 2030-02-01T00:00:00Z


def sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n"


def gga(clock, quality=1):
    return sentence(f"GPGGA,{clock},4830.000,S,01115.000,W,{quality},08,0.9,545.4,M,46.9,M,,")


def rmc(clock, date, status="A"):
    return sentence(f"GNRMC,{clock},{status},4830.000,S,01115.000,W,2.0,84.4,{date},,,A,V")


def test_the_sentences_of_one_fix_make_one_row():
    values = {"lat": -48.5, "lon": -11.25, "lat0": -48.5, "lon0": -11.25, "hdop": 0.9}
    values |= {"speed": pytest.approx(2 * 1852 / 3600), "course": 84.4}
    log = gga("000001.10") + rmc("000001.10", "010230")
    assert read(log, GPS) == [{"t": MIDNIGHT + 1.1, "values": values}]


@pytest.mark.parametrize(
    "log",
    [
        [gga("235959"), rmc("235959", "310130"), gga("000000"), rmc("000000", "010230")],
        [rmc("235959", "310130"), gga("235959"), rmc("000000", "010230"), gga("000000")],
        [rmc("235959", "310130"), gga("000000")],
        [gga("235959"), rmc("000000", "010230")],
        [rmc("235959", "310130"), rmc("000000", "310130")],
        [
            rmc("235958", "060180", "V"),
            gga("235959"),
            sentence("GPZDA,235959,31,01,2030,00,00"),
            gga("000000"),
        ],
    ],
    ids=["date last", "date first", "no new date", "no old date", "late date", "made-up date"],
)
def test_the_date_advances_once_at_midnight(log):
    rows = read("".join([*log, gga("000001"), rmc("000002", "010230"), gga("000003")]), GPS)
    assert [t - MIDNIGHT for t in column(rows, "t")] == [-1, 0, 1, 2, 3]


def test_a_log_without_dates_counts_from_its_first_midnight():
    remarks = []
    assert column(read(gga("235959") + gga("000001"), GPS, remarks=remarks), "t") == [86399, 86401]
    assert "no RMC or ZDA" in remarks[0]


def test_damage_in_a_log_is_skipped_and_counted():
    good = [rmc(f"00000{second}", "010230").encode() for second in range(4)]
    bad = good[1].replace(b"4830", b"4831")
    log = b"\xb5b\x01\0\xff" + good[0] + bad + gga("000001", 0).encode() + good[2] + good[3][:-9]
    remarks = []
    assert column(read(log, GPS, remarks=remarks), "t") == [MIDNIGHT, MIDNIGHT + 2]
    assert "skipped 2 sentences cut short or with a wrong checksum (the first on line 2)" in remarks
    assert "skipped 1 void position (line 3)" in remarks


def test_a_log_without_a_fix_says_so():
    assert "skipped 1 void position" in refusal(gga("000001", 0), model=GPS).detail


@pytest.mark.parametrize("name", ["telit-he910", "ublox-8"])
def test_fixes_and_times_agree_with_gpsd(name):
    folder = recording("nmea")
    reports = map(json.loads, (folder / f"{name}.gpsd_tpv.jsonl").read_text().splitlines())
    expected = {
        datetime.fromisoformat(report["time"]).timestamp(): (report["lat"], report["lon"])
        for report in reports
        if "time" in report and "lat" in report
    }
    rows = read((folder / f"{name}.log").read_bytes(), GPS)
    assert column(rows, "t") == list(expected)
    for row in rows:
        place = (row["values"]["lat"], row["values"]["lon"])
        assert place == pytest.approx(expected[row["t"]], abs=1e-9)


def gpx(points, encoding="UTF-8"):
    return (
        f'<?xml version="1.0" encoding="{encoding}"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1">'
        f'<wpt lat="1" lon="1"/><trk><name>表示</name><trkseg>\n{points}</trkseg></trk></gpx>'
    )


POINT = '<trkpt lat="45.5" lon="-13.25"><time> 2030-02-01T01:00:00+01:00 </time></trkpt>\n'


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "Shift_JIS", "GBK"])
def test_gpx_is_read_in_its_declared_encoding(encoding):
    remarks = []
    content = gpx(POINT + '<trkpt lat="1" lon="2"/>', encoding).encode(encoding)
    (row,) = read(content, GPS, remarks=remarks)
    assert (row["t"], row["values"]["lat"], row["values"]["lon"]) == (MIDNIGHT, 45.5, -13.25)
    assert remarks == [
        "skipped 1 waypoint outside any track (line 2)",
        "skipped 1 track point without a time (line 4)",
    ]


def test_a_track_may_be_longer_than_any_one_tag():
    padded = POINT.replace("<time>", f"<desc>{'x' * 50_000}</desc><time>")
    assert len(read(gpx(padded * 100), GPS)) == 100


def test_a_gpx_file_cut_short_keeps_its_whole_points():
    remarks = []
    assert len(read(gpx(POINT * 3)[:-50], GPS, remarks=remarks)) == 2
    assert "the file is cut short on line 5" in remarks


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gpx('<trkpt lat="1" lon="2"/>'), "skipped 1 track point without a time"),
        (
            gpx(POINT.replace('lat="45.5"', "")),
            "line 3: a track point is damaged: latitude is missing",
        ),
        (gpx(POINT.replace("45.5", "NaN")), "beyond 90°"),
        (gpx(POINT.replace("2030-02-01T", "noon ")), "is not a time"),
        (gpx(POINT + "</oops>"), "line 4: this is not valid XML"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx>&a;</gpx>', "entities"),
        ("<kml></kml>", "not GPX"),
    ],
)
def test_an_unusable_gpx_file_says_what_it_lacks(content, cause):
    assert cause in refusal(content, model=GPS).detail


def test_a_track_for_another_model_points_to_the_gps_model():
    assert "built-in model `gps`" in refusal(gpx(POINT), model=ROBOT).detail


def test_a_csv_of_positions_suits_the_gps_model():
    (row,) = read("Time,Latitude,Lng\n5,45.5,13.25\n", GPS)
    assert row["values"] == {"lat": 45.5, "lon": 13.25, "lat0": 45.5, "lon0": 13.25}


@pytest.mark.parametrize(
    "name", ["around-visnjan-with-car", "cerknicko-without-times", "korita-zbevnica"]
)
def test_real_tracks_agree_with_gpxpy_reading_the_whole_file(name):
    content = (recording("gpx") / f"{name}.gpx").read_bytes()
    points = list(gpxpy.parse(content).walk(only_points=True))
    timed = [(p.time.timestamp(), p.latitude, p.longitude) for p in points if p.time]
    remarks = []
    rows = read(content, GPS, remarks=remarks)
    assert list(zip(*(column(rows, key) for key in ("t", "lat", "lon")), strict=True)) == timed
    if untimed := len(points) - len(timed):
        assert any(f"skipped {untimed} track points without a time" in line for line in remarks)
