"""Models with one common cause over many parts."""

from typing import Any

Spec = dict[str, Any]


def _growth(z: str, push: str) -> str:
    return f"normal({z}/2 + 25*{z}/(1 + {z}^2) + 8*cos(1.2*t) + {push}, sqrt(10))"


def _with_parts(common: Spec, parts: list[Spec]) -> Spec:
    sections = ("initial", "transition", "observe")
    merged = {
        key: {name: x for part in (common, *parts) for name, x in part.get(key, {}).items()}
        for key in sections
    }
    return merged | {"angles": [name for part in parts for name in part.get("angles", ())]}


_COMMON = {"initial": {"x": "normal(0, 1)"}, "transition": {"x": "normal(0.9*x, 0.5)"}}


def _growing(k: int) -> Spec:
    return {
        "initial": {f"z{k}": "normal(0, 2)"},
        "transition": {f"z{k}": _growth(f"z{k}", "2*next(x)")},
        "observe": {f"y{k}": f"normal(z{k}^2/20 + x, 1)"},
    }


def _drifting(k: int) -> Spec:
    return {
        "initial": {f"p{k}": "normal(0, 2)", f"v{k}": "normal(0, 1)"},
        "transition": {
            f"p{k}": f"normal(p{k} + v{k} + 0.5*next(x), 0.3)",
            f"v{k}": f"normal(0.8*v{k}, 0.4)",
        },
        "observe": {f"y{k}": f"normal(p{k} + x, 1)"},
    }


def _herd(k: int) -> Spec:
    return {
        "initial": {f"n{k}": "normal(3, 0.3)"},
        "transition": {f"n{k}": f"normal(n{k} + 0.8*(1 - exp(n{k})/30) + 0.2*next(x), 0.2)"},
        "observe": {f"y{k}": f"poisson(exp(n{k}))"},
    }


def _pendulum(k: int) -> Spec:
    return {
        "initial": {f"a{k}": "normal(0, 0.5)", f"w{k}": "normal(0, 0.5)"},
        "transition": {
            f"a{k}": f"a{k} + 0.4*next(w{k})",
            f"w{k}": f"normal(0.9*w{k} - 0.4*sin(a{k}) + 0.2*x, 0.3)",
        },
        "observe": {f"y{k}": f"normal(sin(a{k}), 0.2)", f"r{k}": f"student_t(4, w{k}, 0.5)"},
        "angles": [f"a{k}"],
    }


def common_cause(blocks: int) -> Spec:
    """The built-in model of that name, at any size."""
    return _with_parts(_COMMON, [_growing(k) for k in range(blocks)])


def common_cause_for_mpf(blocks: int) -> Spec:
    """The same process with x drawn a step ahead, since mpf refuses noise that all blocks share."""
    spec = common_cause(blocks)
    moves = {name: x.replace("next(x)", "ahead") for name, x in spec["transition"].items()}
    return spec | {
        "let": {"first": "normal(0, 1)"},
        "initial": spec["initial"] | {"x": "first", "ahead": "normal(0.9*first, 0.5)"},
        "transition": moves | {"x": "ahead", "ahead": "normal(0.9*ahead, 0.5)"},
    }


def linear(blocks: int) -> Spec:
    """Drifting floats in one current. The whole is linear and Gaussian."""
    return _with_parts(_COMMON, [_drifting(k) for k in range(blocks)])


def herds(blocks: int) -> Spec:
    """Counted herds under one weather, which a sharp sensor reads too."""
    weather = _COMMON | {"observe": {"gauge": "normal(x, 0.05)"}}
    return _with_parts(weather, [_herd(k) for k in range(blocks)])


def unlike(blocks: int) -> Spec:
    """Four kinds of part in turn, and one more that no sensor reads."""
    kinds = (_growing, _drifting, _herd, _pendulum)
    unseen = {"initial": {"u": "normal(0, 1)"}, "transition": {"u": "normal(sin(u) + x, 1)"}}
    return _with_parts(_COMMON, [*(kinds[k % 4](k) for k in range(blocks)), unseen])


def two_causes(blocks: int) -> Spec:
    """Sharp sensors with a common offset and gain, which together they pin down."""
    common = {
        "initial": {"x": "normal(0, 5)", "g": "uniform(-1, 1)"},
        "transition": {"x": "normal(0.9*x, 1)", "g": "normal(0.8*g, 0.5)"},
    }
    parts = [
        {
            "initial": {f"z{k}": "normal(0, 0.5)"},
            "transition": {f"z{k}": f"normal(0.8*sin(z{k}), 0.3)"},
            "observe": {f"y{k}": f"normal(z{k} + x + {k % 5 - 2}*g, 0.3)"},
        }
        for k in range(blocks)
    ]
    return _with_parts(common, parts)
