import math
import re

import pytest

from nestrack.files import FileError
from nestrack.files.base import Remarks
from nestrack.recordings.report import Report
from nestrack.recordings.score import Score, TruthTrack


def estimate(t, **mean):
    return {"t": t, "mean": mean, "std": dict.fromkeys(mean, 1), "ess": 1, "status": "ok"}


def scored(estimates, truth, angles=()):
    rows = enumerate(({"t": t, "truth": values} for t, values in truth), 2)
    score = Score(list(estimates[0]["mean"]), angles, TruthTrack(rows, angles, Remarks(None, None)))
    for item in estimates:
        score.add(item, {})
    return [" ".join(line.split()) for line in score.finish()]


def test_the_last_estimate_at_each_time_with_a_truth_is_scored():
    estimates = [
        estimate(0, x=9, y=9),
        estimate(0, x=3, y=1),
        estimate(0.5, x=9, y=9),
        estimate(1, x=1, y=1),
    ]
    assert scored(estimates, [(t, {"x": 0, "y": 0}) for t in (-1, 0, 1, 2)]) == [
        "Against truth at 2 times:",
        "state RMSE 95% coverage",
        f"x {math.sqrt(5):.4g} 50.0%",
        "y 1 100.0%",
        f"position RMSE {math.sqrt(6):.4g} (x, y)",
    ]


def test_truth_on_another_clock_is_interpolated_round_the_circle():
    truth = [(0, {"a": math.pi - 0.1}), (1, {"a": 0.1 - math.pi})]
    lines = scored([estimate(0.5, a=0.25 - math.pi), estimate(7, a=0)], truth, angles=["a"])
    assert (lines[0], lines[2]) == ("Against interpolated truth at 1 time:", "a 0.25 100.0%")


def test_latitude_and_longitude_are_scored_in_metres():
    lines = scored([estimate(0, lat=60, lon=179.999)], [(0, {"lat": 60, "lon": -179.999})])
    assert lines[-1] == "position RMSE 111.2 m (lon, lat)"


def test_truth_out_of_order_is_refused():
    with pytest.raises(FileError, match="line 3: time goes back"):
        scored([estimate(0, x=0)], [(5, {"x": 0}), (4, {"x": 0})])


def test_a_long_report_is_thinned_but_keeps_a_rare_status():
    report = Report(["x"], [])
    for t in range(9000):
        report.add(estimate(t, x=0) | {"status": "lost" if t == 4321 else "ok"}, {})
    page = report.page("long", [])
    assert "one time in 4" in page
    assert re.search(r'"name":"lost","x":\[4321\]', page)
