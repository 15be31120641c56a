"""Generated requests, frames, models and snapshots: never a 5xx, a hang or a crash."""

import json
import os
import struct
import subprocess
import sys
import zlib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pydantic import TypeAdapter

from nestrack import Tracker
from nestrack_server.protocol import messages
from tests.server.helpers import SMALL, ask, post, refusal, rows, stream
from tests.servers import Server

DEPTH = int(os.environ.get("FUZZ_DEPTH", "1"))  # benchmarks/fuzz.py goes deeper.
REPLY = TypeAdapter(messages.Reply)


def examples(count):
    checks = list(HealthCheck)
    return settings(
        max_examples=count * DEPTH,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=checks,
    )


text = st.text(st.characters(exclude_categories=()), max_size=8)
number = st.floats() | st.integers() | st.floats(-10, 10)
anything = st.recursive(
    st.none() | st.booleans() | number | text,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(text, inner, max_size=3),
    max_leaves=5,
)
values = st.dictionaries(st.sampled_from(["y", "x", "z"]) | text, number | anything, max_size=3)
row = st.fixed_dictionaries(
    {},
    optional={
        "seq": st.integers(0, 4) | anything,
        "source": st.sampled_from(["", "a"]) | anything,
        "t": st.floats(0, 10) | number | st.datetimes().map(lambda t: f"{t.isoformat()}Z") | text,
        "values": values | anything,
        "truth": values,
    },
)
frame = (row | st.lists(row, max_size=4) | anything).map(json.dumps) | st.binary() | st.text()


@examples(60)
@given(st.lists(frame, max_size=6), st.booleans())
def test_any_frame_gets_one_well_formed_reply(server, frames, durable):
    id = server.create(
        model="dpf-2d", seed=1, filter={"outer": 8, "inner": 4}, late=2, durable=durable
    )
    with stream(server, id) as socket:
        for item in frames:
            answer = ask(socket, item)
            for reply in answer if isinstance(answer, list) else [answer]:
                assert REPLY.validate_python(reply) and reply.get("code") != "internal"
        assert ask(socket, []) == []
    assert server.http.delete(f"/v1/sessions/{id}").status_code == 204


atom = st.sampled_from(
    ["x", "z", "a", "t", "dt", "pi", "0", "1", "-1", "1e308", "1e-320", "next(x)"]
)
forms = ["{}+{}", "{}/{}", "({})^({})", "{}*{}", "{}<{}", "log({})-exp({})", "atan2({},{})"]
forms += ["normal({},{})", "uniform({},{})", "poisson({})*{}", "categorical({},{})"]
formula = st.recursive(
    atom, lambda inner: st.builds(str.format, st.sampled_from(forms), inner, inner), max_leaves=5
)
soup = st.lists(atom | st.sampled_from([*"()[].,'\\#\n\0", "lambda", "__import__", "if"]) | text)


@examples(100)
@given(formula | soup.map("".join), st.sampled_from(["initial", "transition", "observe", "let"]))
def test_any_model_text_is_refused_or_runs(server, expression, section):
    model = {
        "params": {"a": 2},
        "initial": {"x": "normal(0, 1)", "z": "normal(0, 1)"},
        "transition": {"x": "normal(x, 1)", "z": "normal(z + x, 1)"},
        "observe": {"y": "normal(z, 1)"},
        "let": {},
    }
    name = {"observe": "y", "let": "b"}.get(section, "z")
    model[section][name] = f"normal({expression}, 1)" if section == "observe" else expression
    for path, more in (("check", {}), ("simulate", {"steps": 3})):
        body = json.dumps({"model": model} | more)
        assert server.http.post(f"/v1/models/{path}", content=body).status_code in (200, 422)
    body = {"model": model, "seed": 1, "filter": {"outer": 8, "inner": 4}, "durable": False}
    response = server.http.post("/v1/sessions", content=json.dumps(body))
    if response.status_code == 201:
        exercise(server, response.json()["id"])
    else:
        assert refusal(response)[0] == 422


def exercise(server, id):
    for reply in post(server, id, [{"values": {"y": 1}}] * 3):
        REPLY.validate_python(reply)
    for query in ("/forecast?horizon=2", "/particles?n=3", "/modes", "/snapshot", ""):
        assert server.http.get(f"/v1/sessions/{id}{query}").status_code in (200, 422)
    assert server.http.delete(f"/v1/sessions/{id}").status_code == 204


@pytest.fixture(scope="module")
def snapshot():
    tracker = Tracker("dpf-2d", seed=1, filter={"outer": 4, "inner": 2})
    for item in rows(5):
        tracker.update(item)
    return tracker.snapshot()


@examples(100)
@given(st.floats(0, 1), st.integers(0, 10**5), st.binary(max_size=9))
def test_a_snapshot_with_any_change_is_refused(server, snapshot, place, cut, patch):
    start = int(place * len(snapshot))
    changed = snapshot[:start] + patch + snapshot[start + (cut if cut > 99 else len(patch)) :]
    response = server.http.post("/v1/snapshots", content=changed)
    if changed == snapshot:
        exercise(server, response.json()["id"])
    else:
        assert refusal(response)[0] == 422


def places(value):
    """Yield (container, key) for everything within a JSON value."""
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    for key in keys:
        yield value, key
        yield from places(value[key])


@examples(100)
@given(st.randoms(use_true_random=True), st.integers(-2, 9) | number | anything, st.floats())
def test_a_forged_snapshot_with_a_right_checksum_is_refused_or_runs(
    server, snapshot, chance, value, real
):
    end = 24 + int.from_bytes(snapshot[16:24], "little")
    header, arrays = json.loads(snapshot[24:end]), bytearray(snapshot[end:])
    if chance.random() < 0.8:
        container, key = chance.choice(list(places(header)))
        container[key] = value
    else:
        struct.pack_into("<d", arrays, 8 * chance.randrange(len(arrays) // 8), real)
    written = json.dumps(header).encode()
    body = struct.pack("<Q", len(written)) + written + arrays
    forged = snapshot[:12] + struct.pack("<I", zlib.crc32(body)) + body
    response = server.http.post("/v1/snapshots", content=forged)
    if response.status_code == 201:
        exercise(server, response.json()["id"])
    else:
        assert refusal(response)[0] == 422


def test_schemathesis_finds_no_server_error_and_no_undescribed_response(tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    with Server(tmp_path, "--max-particles", 100_000, "--max-rows", 1000) as server:
        post(server, server.create(id="rover", **SMALL), rows(3))
        (tmp_path / "schemathesis.toml").write_text('[parameters]\n"path.id" = "rover"\n')
        run = subprocess.run(
            [
                *(sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json"),
                *("--checks", f"{checks},response_schema_conformance"),
                *("--phases", "examples,fuzzing" if DEPTH == 1 else "examples,coverage,fuzzing"),
                *("--max-examples", str(6 * DEPTH), "--generation-deterministic"),
                *("--exclude-operation-id", "delete_session", "--request-timeout", "60"),
                *("--suppress-health-check", "all"),
            ],
            cwd=tmp_path,
            env=os.environ | {"NO_PROXY": "127.0.0.1"},
            capture_output=True,
            text=True,
        )
        print(run.stdout[-6000:], run.stderr[-2000:])
        assert run.returncode == 0 and " passed" in run.stdout
        assert "Traceback" not in server.output, server.output
