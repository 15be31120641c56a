"""`nestrack serve`: read the options from the flags and the environment, and run the server."""

import argparse
import os
import re
import sys
from collections.abc import Collection
from dataclasses import fields

from nestrack_server.common.errors import StartupError
from nestrack_server.common.options import Options, switch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Each option is also an environment variable: --max-rows is NESTRACK_MAX_ROWS. "
        "A flag overrides its variable. Defaults are in brackets."
    )
    add_options(parser)


def add_options(parser: argparse.ArgumentParser, names: Collection[str] | None = None) -> None:
    """Add a flag for each named option, or for all."""
    for field in fields(Options):
        if names is not None and field.name not in names:
            continue
        flag, about = _flag(field.name), field.metadata
        if about["parse"] is switch:
            parser.add_argument(flag, action="store_const", const="true", help=about["help"])
        else:
            parser.add_argument(flag, metavar=about["metavar"], help=about["help"])


def run(args: argparse.Namespace) -> int:
    try:
        options = read_options(args)
        keys = os.environ.get("NESTRACK_API_KEYS", "")
        if options.workers > 1:
            from nestrack_server.host.supervisor import supervise

            supervise(options, keys)
        else:
            from nestrack_server.host.running import serve

            serve(options, keys)
    except StartupError as error:
        print(f"nestrack: error: {error}", file=sys.stderr)
        return 1
    return 0


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def read_options(args: argparse.Namespace) -> Options:
    """Return the options that the flags and variables give, or raise StartupError."""
    values = {}
    for field in fields(Options):
        text, origin = getattr(args, field.name, None), _flag(field.name)
        if text is None:
            origin = f"NESTRACK_{field.name.upper()}"
            text = os.environ.get(origin) or None
            if field.name == "port" and text and re.match(r"(tcp|udp|sctp)://", text):
                continue  # Kubernetes and Docker's links set it so for a service called nestrack.
        if text is None:
            continue
        try:
            if not text.strip():
                raise ValueError("it is empty")
            values[field.name] = field.metadata["parse"](text.strip())
        except ValueError as error:
            raise StartupError(f"{origin}: {error}") from None
    return Options(**values)
