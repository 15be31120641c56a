"""Blocks are found from a model's graph, and those that a user names are checked."""

import pytest

from benchmarks.block_models import common_cause, herds, linear, two_causes, unlike
from nestrack import SettingsError, Tracker, simulate
from nestrack.algorithms.nested.defaults import block_defaults
from nestrack.model import load_model, ring
from nestrack.model.analysis.independence import find_cut, separate
from nestrack.suitability import check_model

NESTED = ["dpf", "la-dpf", "ea-rbpf"]
SINGLES = [["z0"], ["z1"], ["z2"]]


def changed(spec, **sections):
    merged = {key: spec.get(key, {}) | x for key, x in sections.items() if key != "noise"}
    return spec | sections | merged


@pytest.mark.parametrize("kind", NESTED)
def test_blocks_and_their_split_come_from_the_graph(kind):
    settings = Tracker(common_cause(3), filter={"kind": kind}).settings
    assert (settings.filter.blocks, settings.ordering.splits) == (SINGLES, [["x"]])


def test_the_default_filter_has_blocks():
    tracker = Tracker("common-cause")
    assert len(tracker.settings.filter.blocks) == 16
    assert [tracker.update(x)["filter"] for x in simulate("common-cause", 4, seed=1)][
        -1
    ] == "la-dpf"
    larger = Tracker(common_cause(40))
    assert [larger.update(x)["filter"] for x in simulate(common_cause(40), 3)][-1] == "la-dpf"
    assert check_model("common-cause").splits[0] == ["x"]


def test_the_cut_does_not_depend_on_the_order_of_the_states():
    spec = two_causes(5)
    spec["initial"] = dict(reversed(spec["initial"].items()))
    assert find_cut(load_model(spec)) == ["g", "x"]


def test_the_drivers_of_a_common_cause_are_outer_too():
    spec = changed(
        herds(4), initial={"trend": "normal(0, 1)"},
        transition={"x": "x + trend", "trend": "normal(trend/2, 0.1)"},
    )  # fmt: skip
    assert find_cut(load_model(spec)) == ["x", "trend"]


def test_unlike_blocks_are_told_apart():
    model = load_model(unlike(4))
    found = separate(model, find_cut(model))
    assert found.named(model) == [["z0"], ["p1", "v1"], ["n2"], ["a3", "w3"], ["u"]]
    assert [found.is_linear(model, x) for x in found.blocks] == [False, True, False, False, False]
    assert [x.sensors for x in found.blocks] == [["y0"], ["y1"], ["y2"], ["y3", "r3"], []]


@pytest.mark.parametrize("model", ["dpf-2d", "dpf-4d", "constant-velocity", "gps", ring(20)])
def test_a_model_without_a_common_cause_gets_no_blocks(model):
    assert block_defaults(load_model(model)) is None
    assert Tracker(model, filter={"kind": "la-dpf"}).settings.filter.blocks is None


def test_blocks_are_not_the_default_where_a_constant_would_be_sampled():
    assert block_defaults(load_model(changed(common_cause(4), transition={"x": "x"}))) is None
    assert block_defaults(load_model(changed(linear(4), transition={"v0": "v0"})))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"transition": {"z1": "normal(z1/2 + z0, 1)"}}, "transition.z1 couples z1 and z0"),
        ({"observe": {"y2": "normal(z1*z2, 1)"}}, "observe.y2 couples z1 and z2"),
        ({"transition": {"x": "normal(z2, 1)"}}, "transition.x reads the inner state z2"),
        (
            {"let": {"gust": "normal(0, 1)"}, "transition": {"z0": "z0 + gust", "z2": "z2 - gust"}},
            "transition.z2 couples z2 and z0 through noise",
        ),
        (
            {
                "noise": [{"names": ["a", "b"], "cov": [[1, 0.5], [0.5, 1]]}],
                "observe": {"y0": "z0 + a", "y1": "z1 + b"},
            },
            "observe.y1 couples",
        ),
        (
            {
                "let": {"glare": "laplace(0, 1)"},
                "observe": {"y0": "normal(z0 + glare, 1)", "y1": "normal(z1 + glare, 1)"},
            },
            "observe.y1 couples",
        ),
    ],
)
def test_coupled_blocks_are_refused_with_the_equation(sections, message):
    with pytest.raises(SettingsError, match=message):
        Tracker(changed(common_cause(3), **sections), filter={"kind": "dpf", "blocks": SINGLES})


@pytest.mark.parametrize(
    ("blocks", "splits", "message"),
    [
        ([["z0"], ["z9"]], None, "'z9' is not a state"),
        ([["z0"], ["z0"]], None, "z0 is listed twice"),
        ([["z0"], []], None, "at least one state"),
        ([["x"], *SINGLES], None, "leave the outer ones out"),
        (SINGLES[:2], [["x"]], "they leave x, z2, which is not among"),
    ],
)
def test_ill_formed_blocks_are_refused(blocks, splits, message):
    with pytest.raises(SettingsError, match=message):
        Tracker(
            common_cause(3), filter={"kind": "dpf", "blocks": blocks}, ordering={"splits": splits}
        )


def test_named_blocks_may_be_coarser_and_imply_their_split():
    blocks = [["z0", "z2"], ["z1"]]
    tracker = Tracker(common_cause(3), filter={"kind": "la-dpf", "blocks": blocks})
    assert (tracker.settings.filter.blocks, tracker.settings.ordering.splits) == (blocks, [["x"]])
    assert all(tracker.update(x)["status"] == "ok" for x in simulate(common_cause(3), 3, seed=1))


def test_blocks_without_a_kind_mean_mpf():
    blocks = [["x0", "x1"], ["x2", "x3"]]
    spec = {
        "initial": {name: "normal(0, 1)" for block in blocks for name in block},
        "observe": {"y": "normal(x0 + x2, 1)"},
    }
    assert Tracker(spec, filter={"blocks": blocks}).settings.filter.kind == "mpf"


def test_full_settings_without_blocks_keep_their_joint_cloud():
    joint = Tracker(common_cause(3), seed=1, filter={"kind": "la-dpf", "blocks": []})
    stored = joint.settings.model_dump()
    del stored["filter"]["blocks"]
    reopened = Tracker.from_settings(stored)
    assert reopened.settings.filter.blocks is None
    for row in simulate(common_cause(3), 4, seed=1):
        assert reopened.update(row) == joint.update(row)
    assert Tracker.restore(reopened.snapshot()).settings == reopened.settings
