"""MOTChallenge's files and scores, and tables of frames."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.crowds.cameras import players
from nestrack import Tracker, track
from nestrack.recordings.box_scores import score_boxes

SCENE = players(0, frames=40)
REPLAY = "replay", "det.txt", "--model", "boxes", "--fps", 25


@pytest.fixture
def files(nestrack):
    backwards = np.argsort(-SCENE.detections[:, 0], kind="stable")
    np.savetxt("det.txt", SCENE.detections[backwards], "%.17g", ",")
    np.savetxt("gt.txt", SCENE.truth, "%.17g", ",")


def line(frame, id, left, *rest):
    return [frame, id, left, 0, 10, 10, *rest]


def test_the_scores_of_a_small_case():
    truth = np.array([line(frame, 1, 0) for frame in range(1, 5)], float)
    tracks = np.array([line(1, 7, 0), line(2, 7, 0), line(3, 8, 0), line(3, 9, 50)], float)
    score = score_boxes(truth, tracks)
    assert (score.mota, score.idf1, score.switches) == (25, 50, 1)
    assert score.hota == pytest.approx(100 * (3 / 5 * (2 * 2 / 4 + 1 / 4) / 3) ** 0.5)
    assert (score + score).hota == pytest.approx(score.hota)
    assert score_boxes(truth, tracks[:0]).hota == 0


def test_a_track_on_a_distractor_is_forgiven_and_one_on_a_car_is_not():
    truth = np.array([line(1, 1, 0, 1, 1, 1), line(1, 2, 50, 0, 8, 1), line(1, 3, 90, 0, 3, 1)])
    score = score_boxes(truth, np.array([line(1, k, x) for k, x in enumerate((0, 50, 90))], float))
    assert (score.true_boxes, score.boxes, score.hits) == (1, 2, 1)


@pytest.mark.parametrize("smooth", [False, True])
def test_unsorted_detections_come_out_as_tracks_in_the_same_format(nestrack, files, smooth):
    result = nestrack(*REPLAY, "--out", "out.txt", "--truth", "gt.txt", *["--smooth"] * smooth)
    written = np.loadtxt("out.txt", delimiter=",")
    score = score_boxes(SCENE.truth, written)
    assert f"HOTA {score.hota:.1f}, IDF1 {score.idf1:.1f}, MOTA {score.mota:.1f}" in result.out
    assert score.mota > 85 and written.shape[1] == 10
    found = track("boxes", "det.txt", smooth=smooth, fps=25)
    left = found.mean["x"] - found.mean["w"] / 2
    assert written[:, :3] == pytest.approx(np.c_[25 * found.t, found.id, left], abs=1e-3)


def test_a_server_gives_the_same_smoothed_tracks(nestrack, files, url):
    here, there = (nestrack(*REPLAY, "--smooth", *how) for how in ((), ("--url", url)))
    assert here.out.startswith("1,1,") and here.out == there.out


def test_a_table_of_frames_has_classes_and_frames_that_saw_nothing(nestrack, demo_server):
    text = "frame,left,top,width,height,score,class\n3,9,9,40,90,0.9,=car\n3,500,9,40,90,1,7\n"
    text += "6,9,9,40,90,0.9,=car\n"
    Path("boxes.csv").write_text(text)
    result = nestrack("replay", "boxes.csv", "--model", "boxes", "--fps", 10)
    assert [(x["t"], x["class"]) for x in result.lines[:2]] == [("0.3", "'=car"), ("0.3", "7")]
    assert "4 rows" in result.err and "2 frames with no line" in result.err

    http, id = demo_server.http, demo_server.create(model="boxes")
    path, headers = f"/v1/sessions/{id}", {"Content-Type": "text/csv"}
    replies = http.post(f"{path}/observations?fps=10", content=text, headers=headers).json()
    assert [x["class"] for x in replies[0]["tracks"]] == ["=car", 7]
    rows, twin = http.get(f"{path}/observations?format=csv").text, demo_server.create(model="boxes")
    again = http.post(f"/v1/sessions/{twin}/observations", content=rows, headers=headers)
    assert again.json() == replies
    assert http.get(f"{path}/smoothed?format=csv").text.count("'=car") == 4


def test_a_frame_of_detections_gives_a_frame_of_tracks():
    pandas = pytest.importorskip("pandas")
    names = ["frame", "id", "left", "top", "width", "height", "score"]
    frame = pandas.DataFrame(SCENE.detections, columns=names).drop(columns="id")
    found, tracker = track("boxes", frame.assign(**{"class": 1}), fps=25), Tracker("boxes")
    for number, lines in frame.groupby("frame"):
        reply = tracker.update({"t": number / 25, "detections": lines.drop(columns="frame")})
    last = found.to_frame().query("t == 1.6")
    assert last[["id", "x", "class"]].values.tolist() == [
        [x["id"], x["mean"]["x"], 1] for x in reply["tracks"]
    ]
    assert found.plot("x").data


@pytest.mark.parametrize(
    ("text", "words", "cause"),
    [
        ("1,-1,1,1,9,9,1\n", REPLAY[:4], "give the `fps` option"),
        ("1,-1,1,1,9,9,1\n", (*REPLAY[:5], 0), "a number above 0"),
        ("1,-1,1,1,9,9,1\n2,-1,1,x,9,9,1\n", REPLAY, "line 2"),
        ("1,-1,1,1,9,9,1\n2.5,-1,1,1,9,9,1\n", REPLAY, "not a whole number"),
        ("t,left,top,width,height\n1,1,1,9,9\n", REPLAY, "no column 'frame'"),
        ("1,-1,1,1,9,9,1\n1,-1,50,1,9,9,1\n", (*REPLAY, "--truth", "det.txt"), "the id -1 twice"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_with_the_cause(nestrack, text, words, cause):
    Path("det.txt").write_text(text)
    result = nestrack(*words)
    assert result.status == 1 and cause in result.err


@pytest.mark.parametrize("model", ["boxes", "radar-scans"])
def test_a_name_is_a_whole_session(nestrack, model):
    nestrack("simulate", "--model", model, "--steps", 8, "--dt", 0.1, "--out", "scans.csv")
    result = nestrack("replay", "scans.csv", "--model", model)
    assert result.status == 0 and result.lines and "GOSPA" in result.err
