"""`replay --by` gives each key what a replay of its rows alone gives."""

from pathlib import Path

import pytest

from tests.engines.fleets import troubled

ROWS = troubled("constant-velocity", 12, 25)
MODEL = "--model", "constant-velocity"


def write(name, rows):
    lines = [f"{row['key']},{row['t']},{row['values']['zx']},{row['values']['zy']}" for row in rows]
    Path(name).write_text("\n".join(["van,t,zx,zy", *lines, ""]))


@pytest.mark.parametrize("flags", [(), ("--smooth",)])
def test_each_key_is_tracked_by_itself(nestrack, flags):
    write("all.csv", ROWS)
    result = nestrack("replay", "all.csv", *MODEL, "--by", "van", *flags)
    assert result.status == 0 and result.out.startswith("key,t,")
    assert "withdrawn" in [line["status"] for line in result.lines]
    for key in ("van 0", "van 5", "van 11"):
        write("one.csv", [row for row in ROWS if row["key"] == key])
        alone = nestrack("replay", "one.csv", *MODEL, *flags).lines
        assert [line for line in result.lines if line["key"] == key] == [
            {"key": key} | line for line in alone
        ]


def test_a_server_gives_the_same_lines(nestrack, url):
    write("all.csv", ROWS)
    words = "replay", "all.csv", *MODEL, "--by", "van"
    assert nestrack(*words, "--url", url).out == nestrack(*words).out


def test_truth_is_matched_by_key_and_keys_stay_text(nestrack):
    rows = [(key, t, x) for t in range(30, 0, -1) for key, x in (("=a", 1), ("<b>", -3))]
    Path("fixes.csv").write_text("id,t,zx,zy\n" + "".join(f"{k},{t},{x},0\n" for k, t, x in rows))
    Path("true.csv").write_text("id,t,x\n" + "".join(f"{k},{t},{x}\n" for k, t, x in sorted(rows)))
    flags = "--by", "id", "--truth", "true.csv", "--plot", "page.html"
    result = nestrack("replay", "fixes.csv", *MODEL, *flags)
    assert result.status == 0 and "read from its end" in result.err
    assert {line["key"] for line in result.lines} == {"'=a", "<b>"}
    scores = result.err.partition("Against truth at 60 times")[2].split()
    assert float(scores[scores.index("x") + 1]) < 0.05
    assert '"name":"\\u003cb\\u003e"' not in Path("page.html").read_text()
