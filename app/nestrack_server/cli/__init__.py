"""The `nestrack` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module, metadata

COMMANDS = {
    "serve": "run the tracking server",
    "replay": "track a recorded file and write the estimates",
    "fit": "find the parameters under which a recorded file is most likely",
    "bridge": "feed a session from an MQTT broker, and publish its estimates",
    "notify": "post a session's events to a webhook",
    "simulate": "write rows drawn from a model, with the true states",
    "models": "list the built-in models, or say which filters suit one",
    "backup": "copy a server's store to a file, even while rows arrive",
    "restore": "check a backup, and make it a server's store",
    "migrate": "copy a server's folder into a cluster, history included",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    gc.set_threshold(200_000)  # Importing makes many objects that last, and hardly any garbage.
    for stream, encoding in ((sys.stdout, "utf-8"), (sys.stderr, None)):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    parser = _parser(words[0] if words else None)
    args = parser.parse_args(words)
    if args.command is None:
        parser.print_help()
        return 2

    from nestrack.errors import NestrackError

    try:
        status: int = import_module(f"{__name__}.{args.command}").run(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python flushes once more on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except NestrackError as error:
        return _fail(error.detail + _pointer(error))
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    return status


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """Build the parser, importing only the chosen command so that the others cost no time."""
    parser = argparse.ArgumentParser(
        prog="nestrack", description="Track a state-space model through noisy observations."
    )
    parser.add_argument("--version", action="version", version=metadata.version("nestrack"))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == chosen:
            import_module(f"{__name__}.{name}").add_arguments(command)
    return parser


def _pointer(error: Exception) -> str:
    """Return the equation at fault with a caret under the mistake, if the error has one."""
    text, position = getattr(error, "text", None), getattr(error, "position", None)
    if not text or position is None:
        return ""
    start = max(0, position - 60)
    shown = "".join(c if c.isprintable() else " " for c in text[start : position + 40])
    return f"\n    {shown}\n    {' ' * (position - start)}^"


def _fail(message: str) -> int:
    print(f"nestrack: error: {message}", file=sys.stderr)
    return 1
