"""The arguments of the commands that track a file: `replay` and `fit`."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, get_args

from nestrack.errors import NestrackError
from nestrack.settings import Kind
from nestrack_server.cli.arguments import add_param_argument, assignment, read_settings


def add_tracking_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the file, the model and the settings."""
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, TSV, JSON Lines, GPX, NMEA or Parquet; - is a pipe")
    add("--model", metavar="NAME|FILE", help="a built-in, or a JSON or YAML file")
    add("--settings", metavar="FILE", help="a session's settings, as JSON or YAML")
    add("--seed", type=int, metavar="N", help="the random seed (default: the settings', or 0)")
    add("--filter", choices=get_args(Kind), help="overrides the settings' kind of filter")
    add_param_argument(parser)
    add("--one-target", action="store_true", help="go on though a column looks like an id")


def add_file_arguments(parser: argparse.ArgumentParser, truth: bool = True) -> None:
    """Declare how the file is read, and any file of `truth`."""
    add = parser.add_argument_group("for files that don't say enough themselves").add_argument
    flags = [("--column", "a name of the model's"), *[("--truth-column", "a true state")] * truth]
    for flag, what in flags:
        add(
            flag,
            type=assignment,
            action="append",
            default=[],
            metavar="NAME=HEADER",
            help=f"read {what}, or t, from a column with this header or number (repeatable)",
        )
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--time-unit", metavar="UNIT", help="of times that are numbers: s, ms, us, ns, min, h or d")
    add("--time-format", metavar="FORMAT", help="for strptime, such as '%%d/%%m/%%Y %%H:%%M'")
    add("--timezone", metavar="ZONE", help="of times that name none, such as Europe/Paris")
    add("--fps", type=float, metavar="RATE", help="frames a second: a column `frame` is the time")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--skip-bad", action="store_true", help="leave out rows with a cell that can't be read")


def check_outputs(inputs: Iterable[str | None], outputs: Iterable[str | None]) -> None:
    """Refuse to write where there is no folder, or over a file that is in use."""
    taken = [name for name in inputs if name]
    for name in outputs:
        if name is None or name == "-" or Path(name).is_char_device():
            continue
        if not Path(name).parent.is_dir():
            raise NestrackError(f"{name}: there is no such folder")
        if any(Path(name).resolve() == Path(other).resolve() for other in taken):
            raise NestrackError(f"{name} is already in use here, and would be overwritten")
        taken.append(name)


def tracking_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Return the settings that the arguments give."""
    settings = read_settings(args)
    if args.seed is not None or settings.get("seed") is None:
        settings["seed"] = args.seed or 0
    if args.param and isinstance(settings.setdefault("params", {}), dict):
        settings["params"].update(args.param)
    if args.filter and isinstance(settings.setdefault("filter", {}), dict):
        settings["filter"]["kind"] = args.filter
    if settings.get("time_unit") not in (None, "s", "ms", "us", "ns"):  # The reader needs it first.
        raise NestrackError("time_unit: must be s, ms, us or ns")
    return settings
