"""Small sessions of several targets, shared by the tests of every layer."""

LINE = {
    "params": {"sd": 1},
    "initial": {"x": "normal(0, 10)"},
    "transition": {"x": "normal(x, 0.5*sqrt(dt))"},
    "observe": {"z": "normal(x, sd)"},
}
ON_A_LINE = {
    "detection": 0.8,
    "survival": 0.95,
    "births": 0.2,
    "at_start": 3,
    "clutter": {"rate": 2, "observe": {"z": "uniform(-40, 40)"}},
}
AROUND_A_RADAR = {
    "detection": 0.9,
    "survival": 0.99,
    "births": 0.08,
    "at_start": 6,
    "clutter": {
        "rate": 10,
        "observe": {"range": "uniform(0, 2000)", "bearing": "uniform(-pi, pi)"},
    },
}


def scan(t, *readings, **values):
    return {"t": t, "values": values, "detections": [{"z": z} for z in readings]}


def box(left, top, height=200, **more):
    return {"left": left, "top": top, "width": 0.5 * height, "height": height, **more}


def ids(reply):
    return [track["id"] for track in reply["tracks"]]
