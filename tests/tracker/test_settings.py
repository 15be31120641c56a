"""Defaults resolve to what applies, and what can't apply is refused with the reason."""

import pytest

from benchmarks.controllers.tuning import chan_model
from nestrack import NestrackError, Tracker
from tests.streams import walk


def test_the_default_is_auto_with_every_controller():
    resolved = Tracker("dpf-2d").settings.model_dump()
    assert resolved["filter"].items() >= {"kind": "auto", "outer": 100, "inner": 19}.items()
    assert resolved["ordering"].items() >= {"policy": "exp3", "splits": [["x"], ["z"]]}.items()
    assert (resolved["tuning"]["proposal"], resolved["recovery"], resolved["gate"]) == (
        "auto",
        True,
        1e-9,
    )
    assert 0 <= resolved["seed"] < 2**32


@pytest.mark.parametrize(
    ("model", "settings", "kind"),
    [
        ("growth", {}, "auto"),
        ("ring-nonlinear", {}, "auto"),
        ("ring-linear", {}, "auto"),
        ("dpf-2d", {"filter": {"outer": 50}}, "la-dpf"),
        ("dpf-2d", {"filter": {"components": 5}}, "auto"),
        ("dpf-2d", {"filter": {"particles": 50}}, "bootstrap"),
        ("dpf-2d", {"filter": {"proposal": "gaussian"}}, "dpf"),
        ("ring-linear", {"filter": {"kind": "kalman"}}, "kalman"),
        ("johansen-toy", {"filter": {"kind": "rbpf"}, "ordering": {"splits": [["x"]]}}, "rbpf"),
        ("johansen-toy", {"filter": {"kind": "rbpf"}}, "rbpf"),
    ],
)
def test_resolved_settings_make_the_same_tracker_again(model, settings, kind):
    first = Tracker(model, **settings)
    second = Tracker.from_settings(first.settings.model_dump())
    assert first.settings.filter.kind == kind
    assert first.settings == second.settings
    assert first.update({}) == second.update({})


KALMAN = {"kind": "kalman"}


@pytest.mark.parametrize(
    ("model", "settings", "cause"),
    [
        ("dpf-2d", {"particles": 5}, "particles: unknown key"),
        ("dpf-2d", {"filter": {"kind": "dpf", "particles": 5}}, "does not apply to dpf"),
        ("dpf-2d", {"filter": {"outer": 0}}, "filter.outer"),
        ("dpf-2d", {"filter": {"outer": 2**20, "inner": 2**20}}, "at most"),
        ("dpf-2d", {"ordering": {"splits": [["xx"]]}}, "did you mean 'x'"),
        ("dpf-2d", {"ordering": {"splits": [["x", "x"]]}}, "twice"),
        ("dpf-2d", {"ordering": {"splits": [[]]}}, "at least one"),
        ("dpf-2d", {"filter": {"kind": "bootstrap"}, "ordering": {"policy": "exp3"}}, "no outer"),
        ("dpf-2d", {"params": {"zvar": 1}}, "did you mean 'z_var'"),
        ("dpf-2d", {"gate": float("nan")}, "gate"),
        ("growth", {"tuning": {"params": {"sensor": [1, 2]}}}, "did you mean 'sensor_sd'"),
        ("growth", {"tuning": {"params": {"sensor_sd": [2, 1]}}}, "low below high"),
        ("wheeled-robot", {"tuning": {"params": {"x0": [0, 1]}}}, "no transition"),
        (
            chan_model(),
            {"tuning": {"params": {"theta1": [1, 50]}, "cost": "likelihood"}},
            "ess or mse",
        ),
        (walk() | {"transition": {}, "proposal": {"x": "normal(z, 1)"}}, {}, "no density"),
        ("johansen-toy", {"filter": KALMAN, "tuning": {"proposal": "guided"}}, "no guided"),
        (
            "johansen-toy",
            {"filter": KALMAN, "tuning": {"params": {"x_sd": [1, 2]}, "cost": "ess"}},
            "no ESS",
        ),
        (
            "johansen-toy",
            {"filter": {"kind": "rbpf"}, "ordering": {"policy": "exp3"}},
            "ea-rbpf can",
        ),
        ("ring-linear", {"filter": {"kind": "mpf"}, "recovery": True}, "recovery: mpf"),
    ],
)
def test_settings_that_cannot_work_are_refused(model, settings, cause):
    with pytest.raises(NestrackError, match=cause):
        Tracker(model, **settings)
