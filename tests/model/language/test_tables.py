import gc
import io
import json

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator, make_interp_spline

from nestrack import Tracker
from nestrack.files import FileError, read_document
from nestrack.model import ModelLimits, load_model
from nestrack.model.language.calculus import derivative
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate
from tests.model.helpers import refusal, run

CURVE = {"axes": [[0, 0.5, 1]], "values": [3.0, 3.6, 4.4]}


def looking_up(table, names="x"):
    outputs = {"f": f"f({', '.join(names)})"}
    return load_model(
        {"tables": {"f": table}, "initial": dict.fromkeys(names, 0), "outputs": outputs}
    )


def exact(axes, values, method, point):
    point = [np.clip(x, axis[0], axis[-1]) for axis, x in zip(axes, point, strict=True)]
    if method in ("linear", "nearest"):
        return RegularGridInterpolator(axes, values, method)(point).item()
    for axis, x in zip(axes, point, strict=True):
        if method == "previous":
            values = values[np.searchsorted(axis, x, "right") - 1]
        else:
            values = make_interp_spline(axis, values, min(3, len(axis) - 1))(x)
    return float(values)


@pytest.mark.parametrize("method", ["linear", "previous", "nearest", "cubic"])
@pytest.mark.parametrize("shape", [(2,), (3,), (32,), (33,), (257,), (4, 40), (5, 2, 7)])
@pytest.mark.parametrize("even", [True, False])
def test_lookups_and_their_slopes_match_scipy(method, shape, even):
    rng, names = np.random.default_rng(len(shape)), "xyz"[: len(shape)]
    axes = [np.arange(n) * 0.1 - 1 if even else rng.uniform(0.2, 1, n).cumsum() for n in shape]
    values = rng.normal(size=shape)
    model = looking_up({"axes": axes, "values": values, "method": method}, names)
    between = np.array([rng.uniform(axis[0] - 0.1, axis[-1] + 0.1, 20) for axis in axes])
    on_grid = np.array([[*rng.choice(axis, 8), -np.inf, np.inf] for axis in axes])
    points = np.hstack([between, on_grid])
    states, node = dict(zip(names, points, strict=True)), model.outputs["f"]
    (found,) = run(model, [node], 30, states)
    assert found == pytest.approx([exact(axes, values, method, p) for p in points.T], abs=1e-10)
    for name in names:
        (slopes,) = run(model, derivative([node], model.graph.state(name)), 30, states)
        up, down = (
            run(model, [node], 30, states | {name: states[name] + h})[0] for h in (1e-7, -1e-7)
        )
        assert slopes[:20] == pytest.approx((up - down)[:20] / 2e-7, abs=1e-5)
        assert np.isnan(run(model, [node], 30, states | {name: np.nan})).all()


def test_a_table_of_time_leaves_a_model_linear():
    spec = {
        "tables": {"gain": CURVE | {"method": "previous"}},
        "initial": {"x": "normal(1, 1)"},
        "transition": {"x": "gain(t)*x"},
    }
    tracker = Tracker(spec, filter={"kind": "kalman"})
    stds = [tracker.update({"t": t, "values": {}})["std"]["x"] for t in (0, 0.5, 7)]
    assert stds == pytest.approx([1, 3.6, 3.6 * 4.4])


def test_models_share_equal_tables_and_a_tape_keeps_its_own_alive():
    values = np.arange(100_000.0)
    first, second = (looking_up({"axes": [values], "values": -values}) for _ in range(2))
    assert first.tables["f"].values is second.tables["f"].values
    assert first.digest == second.digest != looking_up({"axes": [values], "values": values}).digest
    tape = compile_tape([first.outputs["f"]], {}, ["x"])
    del first, second
    gc.collect()
    assert evaluate(tape, np.zeros(0), 1, np.array([[77_777.5]])).item() == -77_777.5


def test_a_snapshot_holds_the_table():
    spec = {
        "tables": {"f": CURVE | {"method": "cubic"}},
        "initial": {"x": "uniform(0, 1)"},
        "observe": {"y": "normal(f(x), 0.1)"},
    }
    tracker, row = Tracker(spec, seed=1), {"values": {"y": 3.7}}
    assert Tracker.restore(tracker.snapshot()).update(row) == tracker.update(row)


@pytest.mark.parametrize(
    ("change", "place", "words"),
    [
        ({"axes": [[0, 1, 1]]}, "axes.0", "must rise, but 1 follows 1"),
        ({"axes": [[0]]}, "axes.0", "two or more"),
        ({"axes": [[0, 1]] * 4}, "axes", "one to three"),
        ({"axes": None}, "axes", "one to three"),
        ({"values": [1, 2]}, "values", "needs 3 numbers, to match the axes, but has 2"),
        ({"values": [1, [2], 3]}, "values", "differ in length"),
        ({"values": [1, None, 3]}, "values", "only numbers"),
        ({"values": "abc"}, "values", "has none"),
        ({"values": [1, float("nan"), 3]}, "values", "entry [1] is not a finite number"),
        ({"method": "spline"}, "method", "'linear'"),
        ({"file": "heights.csv"}, "file", "only the command line and the client"),
    ],
)
def test_a_bad_table_is_refused(change, place, words):
    error = refusal({"tables": {"f": CURVE | change}})
    assert error.equation == f"tables.f.{place}"
    assert words in error.detail


def test_a_table_is_called_with_one_argument_for_each_axis():
    for text, words in (("f(x, x)", "write f(x)"), ("f", "is a table")):
        assert words in refusal({"tables": {"f": CURVE}, "transition": {"x": text}}).detail


def test_the_size_is_refused_before_the_values_are_read():
    assert refusal({"tables": {"f": {"axes": [range(2001)] * 2}}}).code == "limit"
    assert (
        refusal({"tables": {"f": CURVE, "g": CURVE}}, ModelLimits(table_values=5)).code == "limit"
    )


def from_file(folder, table):
    stream = io.BytesIO(json.dumps({"tables": {"f": table}}).encode())
    return read_document(stream, folder=folder)["tables"]["f"]


GRID = {"axes": [[0, 1], [5, 6, 7]], "values": [[1, 2, 3], [4, 5, 6]]}


@pytest.mark.parametrize(
    ("text", "given", "expected"),
    [
        ("charge,volts\n0,3\n0.5,3.6\n1,4.4\n", {}, CURVE),
        ("\ufeff1;4,4\r\n0,5;3,6\r\n0;3\r\n\r\n", {}, CURVE),
        ("3\n3.6\n4.4", {"axes": CURVE["axes"]}, CURVE),
        ("x/y,5,6,7\n0,1,2,3\n1,4,5,6\n", {}, GRID),
        ("\t5\t6\t7\n0\t1\t2\t3\n1\t4\t5\t6\n", {}, GRID),
        ("# heights\n 1  2  3\n 4  5  6\n", {"axes": GRID["axes"]}, GRID),
    ],
)
def test_a_model_file_may_name_a_text_file(tmp_path, text, given, expected):
    (tmp_path / "f.csv").write_text(text, encoding="utf-8")
    assert from_file(tmp_path, {"file": "f.csv", **given}) == expected


def test_an_npy_file_is_read_only_where_a_folder_is_given(tmp_path):
    np.save(tmp_path / "f.npy", np.array(GRID["values"], np.int16))
    table = {"file": str(tmp_path / "f.npy"), "axes": GRID["axes"]}
    assert from_file(tmp_path, table) == GRID
    assert from_file(None, table) == table


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("f.csv", "0,1\n1,x\n", "'x' is not a number"),
        ("f.csv", "0,1\n1,2,3\n", "3 cells, not 2"),
        ("f.csv", "1\n2\n", "give the table's `axes`"),
        ("f.csv", "", "empty"),
        ("f.npy", "junk", "not an array"),
        ("other.csv", "", "can't be read"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, text, words):
    (tmp_path / name.replace("other", "f")).write_text(text)
    with pytest.raises(FileError, match=words) as caught:
        from_file(tmp_path, {"file": name})
    assert name in str(caught.value)
