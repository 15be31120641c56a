import csv

from nestrack import Tracker
from nestrack_server.protocol.messages import Estimate, Forecast, Modes

SETTINGS = {
    "model": {
        "initial": {"x": "normal(0, 1)", "y": "normal(0, 4)"},
        "observe": {"height": "normal(abs(y), 0.3)"},
        "outputs": {"north": "y > 0", "never": "log(-1 - x^2)"},
    },
    "seed": 1,
    "quantiles": [0.1, 0.9],
}


def test_the_server_gives_the_librarys_outputs_quantiles_and_modes(server):
    tracker, row = Tracker.from_settings(SETTINGS), {"values": {"height": 4}}
    path = f"/v1/sessions/{server.create(**SETTINGS)}"
    reply = server.http.post(f"{path}/observations", json=row).json()
    forecast, modes = (server.http.get(f"{path}/{x}").json() for x in ("forecast", "modes"))
    assert (reply, forecast) == (tracker.update(row), tracker.forecast(1))
    assert modes == {"items": tracker.modes()} and len(modes["items"]) == 2
    for message, body in ((Estimate, reply), (Forecast, forecast), (Modes, modes)):
        assert message(**body).model_dump(exclude_unset=True) == body

    (line,) = csv.DictReader(server.http.get(f"{path}/estimates?format=csv").text.splitlines())
    assert float(line["north"]) == reply["outputs"]["north"]["mean"]
    assert float(line["y_q0.9"]) == reply["quantiles"]["y"][1]
    assert line["never"] == line["never_q0.1"] == ""
