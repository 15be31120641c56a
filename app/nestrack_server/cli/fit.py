"""`nestrack fit`: find the parameters under which a recorded file is most likely."""

import argparse
import json
import math
import re
import sys
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from nestrack.errors import NestrackError
from nestrack.files.identities import IdFinder
from nestrack.files.reader import in_unit
from nestrack.kernels.warming import noticing_compilation
from nestrack.model import builtin_spec, load_model
from nestrack.recordings.fitting.fit import describe_progress, fit
from nestrack.recordings.fitting.search import Progress
from nestrack_server.cli import engines
from nestrack_server.cli.arguments import assignment, say
from nestrack_server.cli.recording import Recording
from nestrack_server.cli.tracking import (
    add_file_arguments,
    add_tracking_arguments,
    check_outputs,
    tracking_settings,
)

_LOG_SECONDS = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_tracking_arguments(parser)
    parser.add_argument(
        "--learn",
        type=_bounds,
        action="append",
        required=True,
        metavar="NAME=LOW:HIGH",
        help="a parameter to fit, and its bounds (repeatable)",
    )
    parser.add_argument("--by", metavar="COLUMN", help="fit several series, told apart by this")
    parser.add_argument("--out", metavar="FILE", help="write the fitted model, as JSON or YAML")
    add_file_arguments(parser, truth=False)


def _bounds(text: str) -> tuple[str, tuple[float, float]]:
    try:
        name, pair = assignment(text)
        low, high = map(float, pair.split(":"))
    except (ValueError, argparse.ArgumentTypeError):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=LOW:HIGH") from None
    return name, (low, high)


def run(args: argparse.Namespace) -> int:
    """Print the values, their standard errors and the log-likelihood as JSON."""
    if args.out == "-":
        raise NestrackError("--out needs a file, as standard output has the result")
    if args.by and args.one_target:
        raise NestrackError("--by fits many series and --one-target one; choose either")
    check_outputs([args.file, args.model, args.settings], [args.out])
    settings = {k: x for k, x in tracking_settings(args).items() if k not in ("id", "durable")}
    spec, unit = settings.pop("model"), settings.get("time_unit")
    model = load_model(spec)
    with Recording.open(args.file) as recording:
        by = args.by or ("key" if settings.get("fleet") is not None else None)
        ids = None if args.one_target or by else IdFinder(model.observations)
        numbered = recording.rows(model, args, dict(args.column), unit=unit, by=by, ids=ids)
        numbered = recording.of_one_target(numbered, ids) if ids else numbered
        rows = [in_unit(row, unit) for _, row in numbered]
    with noticing_compilation(partial(say, engines.COMPILING)):
        result = fit(
            spec, rows, dict(args.learn), by=by and "key", progress=_progress(), **settings
        )
    if sys.stderr.isatty():
        print("\r\033[K", end="", file=sys.stderr)
    for note in result.notes:
        say(f"Note: {note}")
    for sentence in result.advice:
        say(f"Advice: {sentence}")
    std = {name: x if math.isfinite(x) else None for name, x in result.std.items()}
    scores = {"loglik": result.loglik, "aic": result.aic, "count": result.count}
    print(json.dumps({"params": result.params, "std": std, **scores}))
    if args.out:
        _write_model(Path(args.out), spec, settings.get("params", {}) | result.params)
        say(f"Wrote {args.out}")
    return 0


def _progress() -> Progress:
    """Keep one line up to date on a terminal, and add one now and then to a log."""
    shown = -math.inf

    def show(passes: int, loglik: float, values: Mapping[str, float]) -> None:
        nonlocal shown
        text = describe_progress(passes, loglik, values)
        if sys.stderr.isatty():
            print(f"\r\033[K{text[:79]}", end="", file=sys.stderr, flush=True)
        elif time.monotonic() - shown > _LOG_SECONDS:
            shown = time.monotonic()
            say(text)

    return show


def _write_model(path: Path, spec: str | dict[str, Any], values: Mapping[str, float]) -> None:
    """Write the model as it was given, but for these parameters' values."""
    given = builtin_spec(spec) if isinstance(spec, str) else spec
    model = json.loads(json.dumps(given, default=np.ndarray.tolist))
    params = model.setdefault("params", {})
    for name, value in values.items():
        holder, key = params, name
        indexed = re.fullmatch(r"(.+)\[([\d,]+)\]", name)
        if indexed and isinstance(params.get(indexed[1]), list):
            key = indexed[1]
            for place in indexed[2].split(","):
                holder, key = holder[key], int(place)  # type: ignore[assignment]
        holder[key] = value
    if path.suffix.lower() in (".yaml", ".yml"):
        text = yaml.safe_dump(model, sort_keys=False, allow_unicode=True, width=100)
    else:
        text = json.dumps(model, indent=2, ensure_ascii=False) + "\n"
    path.write_text(text, encoding="utf-8")
