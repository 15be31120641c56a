"""Arguments and output that several commands share."""

import argparse
import difflib
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from tqdm import tqdm

from nestrack.errors import NestrackError
from nestrack.files import read_document
from nestrack.model import builtin_names


def say(message: str) -> None:
    """Tell the user something, on standard error and clear of any progress bar."""
    tqdm.write(message, file=sys.stderr)


def assignment(text: str) -> tuple[str, str]:
    """Parse NAME=VALUE."""
    name, _, value = text.partition("=")
    if not name.strip() or not value.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name.strip(), value.strip()


def add_param_argument(parser: argparse.ArgumentParser) -> None:
    """Add --param, whose values collect as pairs of a name and a number."""

    def number(text: str) -> tuple[str, float]:
        name, value = assignment(text)
        if not math.isfinite(float(value)):
            raise ValueError
        return name, float(value)

    parser.add_argument(
        "--param",
        type=number,
        action="append",
        default=[],
        metavar="NAME=NUMBER",
        help="override one of the model's parameters (repeatable)",
    )


def read_object(path: str | Path) -> dict[str, Any]:
    """Return the object in a JSON or YAML file, with the files of its tables read in."""
    with open(path, "rb") as stream:
        return read_document(stream, name=str(path), notify=say, folder=Path(path).parent)


def find_model(name: str, folder: Path = Path()) -> str | dict[str, Any]:
    """Return a built-in model's name, or the model in the file of that name."""
    if name in builtin_names():
        return name
    path = folder / name
    if path.exists():
        return read_object(path)
    near = difflib.get_close_matches(name.lower(), builtin_names(), 1)
    hint = f"did you mean {near[0]}?" if near else "`nestrack models` lists the built-in ones"
    raise NestrackError(f"{name} is neither a file nor a built-in model; {hint}")


def read_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Return those of --settings, with the model that they or --model name."""
    settings = read_object(args.settings) if args.settings else {}
    if args.model:
        settings["model"] = find_model(args.model)
    elif isinstance(settings.get("model"), str):
        settings["model"] = find_model(settings["model"], Path(args.settings).parent)
    elif "model" not in settings:
        raise NestrackError("name a model with --model; `nestrack models` lists the built-in ones")
    return settings


@contextmanager
def open_output(path: str | None) -> Iterator[TextIO]:
    """Open a file for text, or standard output."""
    if path is None or path == "-":
        yield sys.stdout
    else:
        with open(path, "w", encoding="utf-8", newline="") as stream:
            yield stream
