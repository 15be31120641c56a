"""Random expression graphs on the tape against NumPy, and what the optimiser must preserve."""

import math

import numpy as np
import pytest

from nestrack.kernels.core.instructions import BODY, CODES, INSTRUCTION_SIZE, OUTPUTS
from nestrack.model.language.graph import OPERATIONS, Graph, call, walk
from nestrack.model.tapes.compiler import compile_tape
from nestrack.model.tapes.evaluation import evaluate

PLACES = {"p": 0, "q": 1, "on": 2, "off": 3}
SCALARS = np.array([0.7, -1.3, 1.0, 0.0])
GENTLE = ["neg", "sin", "cos", "atan", "tanh", "abs"]
PAIRED = ["add", "sub", "mul"] * 4 + ["min", "max", "hypot"]


def random_outputs(rng, graph):
    """Rounding errors grow slowly under these operations, so a tight tolerance is fair."""
    scalars = [graph.scalar(name) for name in PLACES]
    pool = [*scalars, graph.const(0.4), *map(graph.state, "abg")]
    pool += [graph.gauss(0), graph.gauss(1), graph.uniform(0)]

    def pick():
        # Taking a node out leaves it with one use, which lets the optimiser fold it.
        recent = len(pool) > 8 and rng.random() < 0.5
        return pool.pop() if recent else pool[rng.integers(len(pool))]

    for _ in range(rng.integers(3, 60)):
        kind, a = rng.random(), pick()
        if kind < 0.5:
            pool.append(call(rng.choice(PAIRED), a, pick()))
        elif kind < 0.6:
            pool.append(call(rng.choice(GENTLE), a))
        elif kind < 0.66:
            pool += [call("sin", a), call("cos", a)][:: rng.choice([1, -1])]
        elif kind < 0.74:
            pool.append(pick() / (1 + a * a))
        elif kind < 0.8:
            pool.append(call(rng.choice(["add", "sub"]), pick(), rng.choice(scalars) * (a * a)))
        else:
            test = rng.choice([*scalars, scalars[3], call("lt", graph.state("a"), 0)])
            pool.append(call("where", test, *[a, pick()][:: rng.choice([1, -1])]))
    return [pool[-1], *(pool[rng.integers(len(pool))] for _ in range(rng.integers(4)))]


def with_numpy(outputs, known):
    functions = OPERATIONS | {"where": np.where, "lt": lambda a, b: 1.0 * (a < b)}
    values = {}
    for node in walk(outputs):
        if node.args:
            values[node] = functions[node.op](*(values[arg] for arg in node.args))
        else:
            values[node] = node.value if node.op == "const" else known[node.op, node.value]
    return [values[node] for node in outputs]


@pytest.mark.parametrize("seed", range(10))
def test_random_graphs_match_numpy(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        graph = Graph()
        outputs = random_outputs(rng, graph)
        groups, width = rng.choice([1, 3, 16, 41]), rng.choice([1, 5, 8, 19, 300])
        count = int(groups * width)
        own, shared = rng.normal(size=(2, count)), rng.normal(size=(1, groups))
        ancestors = rng.integers(count, size=count * rng.integers(2), dtype=np.uint32)

        # Draws are numbered in the order of their first use, however they are then folded.
        draws = [node for node in walk(outputs) if node.op in ("gauss", "uniform")]
        drawn = evaluate(compile_tape(draws, {}), SCALARS, count, key=seed)
        known = {(node.op, node.value): row for node, row in zip(draws, drawn, strict=True)}
        known |= {("scalar", name): SCALARS[place] for name, place in PLACES.items()}
        known["state", "a"], known["state", "b"] = own[:, ancestors] if len(ancestors) else own
        known["state", "g"] = np.repeat(shared[0], width)

        tape = compile_tape(outputs, PLACES, "ab", "g")
        results = evaluate(tape, SCALARS, count, own, seed, ancestors, shared)
        for result, expected in zip(results, with_numpy(outputs, known), strict=True):
            np.testing.assert_allclose(result, expected, rtol=1e-9, atol=1e-9)


def test_a_scalar_condition_chooses_afresh_at_each_call():
    graph = Graph()
    x, outer, inner = graph.state("x"), graph.scalar("p"), graph.scalar("q")
    nested = call("where", outer, call("where", inner, call("exp", x), x * x), call("cos", x))
    tape, values = compile_tape([nested], PLACES, "x"), np.linspace(-2, 2, 300)
    expected = {(1, 1): np.exp(values), (-2, 0): values**2, (0, 1): np.cos(values)}
    expected |= {(0, math.nan): np.cos(values), (math.nan, 1): math.nan, (1, math.nan): math.nan}
    for scalars, wanted in expected.items():
        result = evaluate(tape, np.array(scalars, float), 300, values[None])[0]
        np.testing.assert_allclose(result, wanted, rtol=1e-14)


def test_only_the_work_of_an_idle_branch_is_guarded_and_an_angle_is_reduced_once():
    graph = Graph()
    x = graph.state("x")
    both = call("atan2", call("sin", x), call("cos", x))
    tape = compile_tape([call("where", graph.scalar("p"), call("exp", both), both)], PLACES, "x")
    body = tape[tape[BODY] : tape[OUTPUTS]].reshape(-1, INSTRUCTION_SIZE)
    assert body[:, 0].tolist() == [CODES[op] for op in ("sincos", "atan2", "exp", "where")]
    assert (body[:, -1] != 0).tolist() == [False, False, True, False]


def test_sine_and_cosine_together_equal_each_alone():
    graph = Graph()
    angles = np.array([[0, -3, 1e5, 1e13, 1e300, math.inf, math.nan, math.pi, 0.7]])
    pair = [call("cos", graph.state("x")), call("sin", graph.state("x"))]
    alone = [evaluate(compile_tape([node], {}, "x"), SCALARS, 9, angles)[0] for node in pair]
    np.testing.assert_array_equal(evaluate(compile_tape(pair, {}, "x"), SCALARS, 9, angles), alone)
