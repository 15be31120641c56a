import pandas

from nestrack_client import to_frame
from tests.algorithms.targets.scenes import LINE, ON_A_LINE


def test_scans_go_out_and_tracks_come_back(client):
    session = client.create_session(LINE, targets=ON_A_LINE)
    first = session.update(t=0, detections=[{"z": -8}, {"z": 8}])
    second = session.update(t=1, detections=pandas.DataFrame({"z": [8.1, 30, -8.1]}))
    assert [(track["id"], track["detection"]) for track in second.tracks] == [(1, 2), (2, 0)]
    assert first.count < 2.5 and session.forecast(1)["tracks"][0]["id"] == 1
    frame = to_frame(session.estimates())
    assert list(frame.columns[:4]) == ["t", "id", "existence", "x"]
    assert frame["id"].tolist() == [1, 2, 1, 2]
    session.reset()
    assert len(session.send(client.simulate(LINE, 5, targets=ON_A_LINE))) == 5
