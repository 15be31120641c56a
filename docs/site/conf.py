"""Sphinx's settings for `make docs`. The README is the front page, and orders the other pages."""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(ROOT / "filters"), str(ROOT / "clients/python")]

project = html_title = "Nestrack"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/site/*.rst", "examples/README.md"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 6  # As GitHub makes them, so that one link works in both places.
suppress_warnings = ["misc.highlighting_failure"]

default_role = "code"  # Docstrings put names in single backticks.
autodoc_default_options = {"member-order": "bysource"}
html_theme = "furo"
html_show_copyright = html_show_sphinx = html_copy_source = False


def add_navigation(app, name, source):
    """Make a section of the sidebar from each of the README's tables, and one of the rest."""
    if name != root_doc:
        return
    left = set(app.env.found_docs) - {root_doc}
    for caption, table in re.findall(r"^\| *([^|\n]*?) *\|.*\n((?:\|.*\n)+)", source[0], re.M):
        linked = dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.md\)", table))
        pages = [page for page in linked if page in left]
        left -= set(pages)
        source[0] += contents(caption, pages)
    source[0] += contents("More", sorted(left))


def contents(caption, pages):
    lines = ["", "```{toctree}", ":hidden:", f":caption: {caption or 'Manual'}", *pages, "```", ""]
    return "\n".join(lines) if pages else ""


def add_index(app, error):
    page = '<!doctype html><meta http-equiv="refresh" content="0; url=README.html">'
    Path(app.outdir, "index.html").write_text(page)


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
