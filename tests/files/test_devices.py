"""Messages and logs as real devices write them."""

import io
import json
from datetime import UTC, datetime

import pytest

from nestrack.files import FileError, ReadOptions, read_rows
from nestrack.files.messages import MessageReader
from nestrack.model import load_model
from tests.files.reading import GPS, column, read

ROOM = load_model({"initial": {"x": "normal(20, 5)"}, "observe": {"temperature": "normal(x, 1)"}})
PHONE = {"_type": "location", "t": "p", "tst": 1_900_000_000, "created_at": 1_900_000_900}
PHONE |= {"lat": 48.1, "lon": 11.5, "acc": 35, "vel": 36, "cog": 270, "batt": 80}


class Listener:
    def __init__(self, model=ROOM, columns=None, stamp=False, **options):
        self.said = []
        self.reader = MessageReader(
            model, columns or {}, ReadOptions(**options), self.said.append, stamp=stamp
        )

    def read(self, message, **how):
        return self.reader.read(json.dumps(message).encode(), **how)

    def times(self, *times, key="a", **how):
        return [self.read({"Time": t, "temperature": 1}, key=key, **how)[0]["t"] for t in times]


def test_owntracks_gives_the_time_of_the_fix_and_only_locations():
    phone = Listener(GPS)
    (row,) = phone.read(PHONE)
    assert row["t"] == PHONE["tst"] and row["values"]["lat"] == 48.1
    assert phone.read({"_type": "lwt", "tst": 1}) == phone.read(PHONE | {"_type": "waypoint"}) == []


def test_zigbee2mqtt_is_timed_by_last_seen_and_never_by_elapsed():
    plug, message = Listener(), {"temperature": 21.5, "elapsed": 60_012, "linkquality": 90}
    assert "t" not in plug.read(message)[0] and "--stamp" in plug.said[-1]
    for seen in (1_900_000_000_000, "2030-03-17T17:46:40.000Z"):
        assert plug.read(message | {"last_seen": seen})[0]["t"] == 1.9e9
    stopwatch = {"temperature": 1, "elapsed": 5}
    assert Listener().read(stopwatch)[0]["t"] == 5
    assert "t" not in Listener(stamp=True).read(stopwatch)[0]


def test_a_nested_field_is_found_by_its_last_name_or_mapped_by_its_path():
    sensors = {"Time": "2030-03-17T17:46:40", "DS18B20": {"Id": "01", "Temperature": 21.5}}
    assert Listener().read({"StatusSNS": sensors}) == [
        {"t": 1.9e9, "values": {"temperature": 21.5}}
    ]
    two = {"StatusSNS": sensors | {"BME280": {"Temperature": 3}}}
    with pytest.raises(FileError, match="could both be 'temperature'"):
        Listener().read(two)
    mapped = Listener(columns={"temperature": "StatusSNS.BME280.Temperature"})
    assert mapped.read(two) == [{"t": 1.9e9, "values": {"temperature": 3}}]


def test_the_things_stack_gives_the_devices_position_and_never_a_gateways():
    place = {"latitude": 1, "longitude": 2}
    uplink = {"rx_metadata": [{"rssi": -70, "location": place}], "locations": {"user": place}}
    message = {"received_at": "2030-03-17T17:46:40.123456789Z", "uplink_message": uplink}
    with pytest.raises(FileError, match="no column matches"):
        Listener(GPS).read(message)
    mapped = Listener(columns={"temperature": "uplink_message.rx_metadata[0].rssi"})
    assert mapped.read(message)[0]["values"] == {"temperature": -70}
    uplink["decoded_payload"] = {"gps_1": {"latitude": 48, "longitude": 11}}
    (row,) = Listener(GPS).read(message)
    assert (row["t"], row["values"]["lat"]) == (pytest.approx(1.9e9 + 0.123456, abs=1e-6), 48)


def test_each_device_goes_forward_through_the_repeated_hour():
    start, room = datetime(2030, 10, 27, tzinfo=UTC).timestamp(), Listener(timezone="Europe/Paris")

    def minutes(*clocks, **how):
        return [
            (t - start) / 60 for t in room.times(*(f"2030-10-27T{x}:00" for x in clocks), **how)
        ]

    assert minutes("01:50", "02:20", "02:50") == [-10, 20, 50]
    assert minutes("02:49", key="b") == [49]
    assert minutes("02:40", "02:50", again=True) == [40, 50]
    assert minutes("02:10", "02:55", "03:05") == [70, 115, 125]
    assert minutes("02:59", "02:58", key="b") == [59, 118]


def test_a_clock_goes_on_past_midnight_also_after_a_restart():
    room = Listener()
    clocks = "23:59:50", "00:00:10", "23:59:59", "00:00:20", "20:00:00", "01:00:00"
    assert room.times(*clocks) == [86_390, 86_410, 86_399, 86_420, 158_400, 176_400]
    assert room.times("01:00:05", key="b") == [176_405]
    restarted = Listener()
    restarted.reader.recall({"key": "a", "t": 176_400})
    assert restarted.times("01:00:10") == [176_410]


def test_a_fleets_file_keeps_each_members_hour_apart():
    text = "key,time,temperature\n" + "".join(
        f"{key},2030-10-27 {clock}:00,1\n" for key, clock in (("a", "02:30"), ("b", "02:29"))
    )
    options = ReadOptions(timezone="Europe/Paris")
    first, second = read_rows(io.BytesIO(text.encode()), ROOM, by="key", options=options)
    assert abs(first["t"] - second["t"]) == 60


@pytest.mark.parametrize("other", ["van\xa07", "van\u202f7", "van 7\u200b"])
def test_a_key_with_another_kind_of_space_is_the_same_member(other):
    said, text = [], f"key,t,temperature\nvan 7,0,1\n{other},1,2\nvan7,2,3\n"
    rows = read_rows(io.BytesIO(text.encode()), ROOM, by="key", notify=said.append)
    assert [row["key"] for row in rows] == ["van 7", "van 7", "van7"]
    assert said == [f"reading the key {other!a} as 'van 7', which looks the same"]


def test_json_lines_name_each_ignored_field_once():
    said = []
    read(
        '{"t":0,"temperature":1,"a":2}\n{"t":1,"temperature":1,"a":2,"b":{"c":3}}', ROOM, None, said
    )
    assert said == ["ignoring the field 'a'", "ignoring the field 'b.c'"]


@pytest.mark.parametrize(
    "text",
    [
        "mag_x,mag_y\n1,2\n",
        "Mag.X (uT),Mag.Y (uT)\n1,2\n",
        "mag[0],mag[1]\n1,2\n",
        '{"mag": [1, 2]}',
        '{"values": {"mag": [1, 2]}}',
        '{"mag": {"x": 1, "y": 2}}',
    ],
)
def test_a_vector_is_read_in_any_spelling(text):
    spec = {"indices": {"k": 2}, "initial": {"b[k]": "normal(0, 1)"}}
    model = load_model(spec | {"observe": {"mag[k]": "normal(b[k], 1)"}})
    assert read(text, model) == [{"values": {"mag[0]": 1, "mag[1]": 2}}]


RECEIVER = load_model(
    {
        "inputs": {"accuracy": 5, "speed": 0, "course": 0},
        "initial": {"x": "normal(0, 1)"},
        "observe": {"lat": "normal(x, accuracy)"},
    }
)


def test_nmea_gives_the_accuracy_of_gst_and_the_velocity_of_vtg():
    gga = "$GPGGA,{},4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,"
    gst = "$GPGST,{},1.0,2.0,1.0,10.0,{},{},4.0"
    lines = [
        gga.format("120000"),
        "$GPVTG,54.7,T,34.4,M,10.0,N,18.5,K,A",
        gst.format("120000", 1, 7),
    ]
    lines += [gst.format("120001", 2, 2), gga.format("120001"), "$GPVTG,1,T,,M,1,N,1.9,K,N"]
    rows = read("\n".join([*lines, gga.format("120002"), gst.format("", "", ""), ""]), RECEIVER)
    assert column(rows, "accuracy") == pytest.approx([5, 2, None])
    assert column(rows, "speed") == pytest.approx([5.14444, None, None])
    assert column(rows, "course") == [54.7, None, None]


def test_gpx_gives_what_apps_put_in_its_extensions():
    point = '<trkpt lat="1" lon="2"><time>2030-01-01T00:00:0{}Z</time>'
    point += "<extensions>{}</extensions></trkpt>"
    garmin = (
        "<g:TrackPointExtension><g:speed>3</g:speed><g:course>90</g:course></g:TrackPointExtension>"
    )
    points = point.format(0, garmin) + point.format(1, "<speed>-1</speed><hAcc>4.5</hAcc>")
    rows = read(f"<gpx><trk><trkseg>{points}</trkseg></trk></gpx>", RECEIVER)
    assert [row["values"] for row in rows] == [
        {"lat": 1, "speed": 3, "course": 90},
        {"lat": 1, "accuracy": 4.5},
    ]


def test_a_lost_report_differs_from_one_that_is_left_out():
    spec = {"initial": {"n": "normal(0, 1)"}, "transition": {"n": "n + normal(1, 1)"}}
    model = load_model(spec | {"observe": {"y": "normal(n, 1)"}, "accumulators": {"n": "y"}})
    expected = [
        {"t": 0, "values": {"y": None}},
        {"t": 1, "values": {}},
        {"t": 2, "values": {"y": 1}},
    ]
    assert read('{"t":0,"y":null}\n{"t":1,"y":NaN}\n{"t":2,"y":1}', model) == expected
    assert read("t,y\n0,lost\n1,\n2,1\n", model) == expected


def test_gps_gets_accuracy_speed_and_course_in_its_own_units():
    def motion(values):
        return [values.get(name) for name in ("accuracy", "speed", "course")]

    assert motion(Listener(GPS).read(PHONE)[0]["values"]) == pytest.approx([35, 10, 270])
    for header, cells in (("SOG,COG", "19.438445,270"), ("Speed (km/h),Course (°)", "36,270")):
        said = []
        (row,) = read(f"t,lat,lon,acc,{header}\n0,1,2,1,{cells}\n", GPS, None, said)
        assert motion(row["values"]) == pytest.approx([None, 10, 270])
        assert any("to m/s" in remark for remark in said)
    said = []
    read("t,lat,lon\n0,1,2\n", GPS, None, said)
    assert said == []
    assert read("lat,speed (km/h)\n1,36\n", RECEIVER)[0]["values"]["speed"] == 36
