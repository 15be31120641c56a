"""`nestrack models`: list the built-in models, or say which filters and splits suit one."""

import argparse
import json
import shutil
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import yaml

from nestrack.errors import NestrackError
from nestrack.model import builtin_names, builtin_spec
from nestrack_server.cli.arguments import find_model

_MOST_NAMES = 12


class _Dumper(yaml.SafeDumper):
    """Writes each list of names, and each row of a matrix, on one line."""

    def represent_sequence(
        self, tag: str, sequence: Iterable[Any], flow_style: bool | None = None
    ) -> yaml.SequenceNode:
        is_flat = not any(isinstance(item, list | dict) for item in sequence)
        return super().represent_sequence(tag, sequence, is_flat)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("model", nargs="?", metavar="NAME|FILE", help="the model to check")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--json", action="store_true", help="print the list or the report as JSON")
    add("--yaml", action="store_true", help="print the model itself, to edit")


def run(args: argparse.Namespace) -> int:
    """Print the list, a report or a model."""
    if args.model is None:
        if args.yaml:
            raise NestrackError("--yaml needs a model's name")
        _list(args.json)
        return 0
    model = find_model(args.model)
    spec = builtin_spec(model) if isinstance(model, str) else model
    if args.yaml:
        yaml.dump(spec, sys.stdout, _Dumper, sort_keys=False, allow_unicode=True, width=88)
    else:
        _report(spec, args.json)
    return 0


def _list(as_json: bool) -> None:
    descriptions = {name: builtin_spec(name)["description"] for name in builtin_names()}
    if as_json:
        items = [{"name": name, "description": text} for name, text in descriptions.items()]
        print(json.dumps(items, indent=2, ensure_ascii=False))
    else:
        _table(descriptions.items())
        print("\n`nestrack models NAME` says which filters suit a model.")


def _report(spec: Mapping[str, Any], as_json: bool) -> None:
    from nestrack.suitability import check_model  # Imports numba, which the list has no need of.

    report = check_model(spec)
    if as_json:
        print(report.model_dump_json(indent=2))
        return
    facts = {
        "Description": spec.get("description") or "",
        "States": _few(report.states),
        "Observations": _few(report.observations),
        "Inputs": _few([*report.inputs, *report.increments]),
        "Parameters": _few([f"{name}={value:g}" for name, value in report.params.items()]),
        "Angles": _few(report.angles),
    }
    _table((label, text) for label, text in facts.items() if text)
    for heading, suitable in (("Filters that suit it", True), ("Filters that don't", False)):
        lines = []
        for kind, fit in report.filters.items():
            if fit.suitable == suitable:
                lines.append(
                    (f"  {kind}", "the default; " * (kind == report.default_filter) + fit.reason)
                )
                for label, groups in (("outer states", fit.splits), ("blocks", fit.blocks)):
                    if shown := [f"[{_few(group)}]" for group in groups if group]:
                        lines.append(("", f"{label}: {_few(shown)}"))
        if lines:
            print(f"\n{heading}")
            _table(lines)


def _few(names: Sequence[str]) -> str:
    if len(names) <= _MOST_NAMES:
        return ", ".join(names)
    return f"{', '.join(names[:4])} and {len(names) - 4} more"


def _table(lines: Iterable[tuple[str, str]]) -> None:
    """Print labels, with their text wrapped in a column beside them."""
    lines = list(lines)
    indent = 2 + max(len(label) for label, _ in lines)
    width = max(indent + 30, min(100, shutil.get_terminal_size((100, 24)).columns))
    for label, text in lines:
        first, rest = label.ljust(indent), " " * indent
        print(textwrap.fill(text, width, initial_indent=first, subsequent_indent=rest))
