"""Run the code in the manual, and the examples, against a live server."""

import re
import runpy
import shlex
import shutil
import sys
from itertools import chain, count
from pathlib import Path

import pytest

from nestrack_client import Client
from nestrack_server.cli import main
from tests.servers import Server

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
ADDRESS = "127.0.0.1:8000"


def blocks(page, language):
    """Return each fenced block, padded so that its line numbers are the page's."""
    text = page.read_text(encoding="utf-8")
    fences = re.finditer(rf"^( *)```{language}\n(.*?)^\1```", text, re.M | re.S)
    return [
        "\n" * text.count("\n", 0, match.start(2)) + re.sub(f"(?m)^{match[1]}", "", match[2])
        for match in fences
    ]


def name(path):
    return path.name


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("docs")) as server:
        yield server


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """Work in a folder that has the examples, as a reader's clone does."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def url(server, clone):
    yield server.url
    with Client(server.url) as client:
        for item in client.sessions():
            client.session(item["id"]).delete()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page != TUTORIAL], ids=name
)
def test_the_python_on_a_page_runs(page, url):
    namespace = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        # Any other address would reach whatever else is running on this machine.
        assert not re.search(r"Client\((?![\"']http://127\.0\.0\.1:8000|\w+[,)])|localhost", code)
        code = code.replace(ADDRESS, url.removeprefix("http://"))
        exec(compile(code, page, "exec"), namespace)


@pytest.mark.parametrize("title", ["command-line", "imu", "one-sensor"])
def test_the_commands_on_a_page_run(title, clone):
    page = ROOT / f"docs/{title}.md"
    commands = [shlex.split(line) for code in blocks(page, "sh") for line in code.splitlines()]
    runnable = [words[1:] for words in commands if words and words != ["nestrack", "serve"]]
    assert runnable
    assert [main(words) for words in runnable] == [0] * len(runnable)


def test_each_step_of_the_tutorial_prints_what_it_shows(url, capsys):
    steps = r"^```(sh|python)\n((?:(?!```).)*)```\n\n```text\n(.*?)```"
    number, namespace = r"-?\d+(?:\.\d+)?", {}
    found = re.findall(steps, TUTORIAL.read_text(encoding="utf-8"), re.M | re.S)
    assert (
        len(found) == len(blocks(TUTORIAL, "sh") + blocks(TUTORIAL, "python")) - 1
    )  # But `serve`.
    for language, code, shown in found:
        if language == "sh":
            assert main(shlex.split(code)[1:]) == 0
        else:
            exec(code.replace(ADDRESS, url.removeprefix("http://")), namespace)
        out, err = capsys.readouterr()
        printed = re.sub(r"(?m)^(pass \d|Compiling).*\n", "", out + err)
        printed = re.sub(r"(?m)^(Advice:.*\n)(?:Advice:.*\n)+", r"\1", printed)
        # Under a wrong model, what becomes of single rows hangs on recovery's thresholds.
        printed, shown = (re.sub(r"(?<= rows):.*", "", text) for text in (printed, shown))
        assert re.sub(number, "#", printed) == re.sub(number, "#", shown)
        ours, theirs = ([*map(float, re.findall(number, text))] for text in (printed, shown))
        assert ours == pytest.approx(theirs, rel=0.05)


def test_the_tutorial_shows_its_files_as_they_are():
    (shown,), (head,) = blocks(TUTORIAL, "yaml"), blocks(TUTORIAL, "csv")
    assert (ROOT / "examples/tank.csv").read_text().startswith(head.lstrip("\n"))
    assert shown.lstrip("\n") == (ROOT / "examples/models/tank.yaml").read_text()


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    """Return the anchors that GitHub gives a page's headings."""
    found = set()
    for heading in re.findall(r"(?m)^#+ +(.*?) *$", prose(page)):
        text = re.sub(r"\]\(.*?\)", "", heading.lower())
        slug = re.sub(r"[^\w -]", "", text).replace(" ", "-")
        numbered = chain([slug], (f"{slug}-{number}" for number in count(1)))
        found.add(next(anchor for anchor in numbered if anchor not in found))
    return found


def broken_links(page):
    def leads_somewhere(link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    return [x for x in re.findall(r"\]\(([^):\s]+)\)", prose(page)) if not leads_somewhere(x)]


@pytest.mark.parametrize("page", [*PAGES, ROOT / "examples/README.md"], ids=name)
def test_the_links_on_a_page_lead_somewhere(page):
    assert broken_links(page) == []


def test_a_missing_page_or_anchor_is_noticed(tmp_path):
    links = "[a](#the-x-key) [b](page.md#the-x-key-1) [c](#comment) [d](gone.md)"
    text = f"# The `x` key\n## The `x` key\n```sh\n# comment\n```\n{links}"
    (tmp_path / "page.md").write_text(text)
    assert broken_links(tmp_path / "page.md") == ["#comment", "gone.md"]


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=name)
def test_an_example_runs(script, url, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), url])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
