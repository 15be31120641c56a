"""`nestrack backup`: copy a store to one file, while its server runs or not."""

import argparse
import sqlite3
import sys
from pathlib import Path

from nestrack_server.common.errors import StartupError
from nestrack_server.store.backups import back_up


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The copy has every row that was answered before the command began."
    parser.add_argument("folder", help="the server's --store")
    parser.add_argument("file", help="where to write; an earlier backup there is replaced")


def run(args: argparse.Namespace) -> int:
    if "://" in args.folder:
        print("nestrack: error: back a cluster up with `nats account backup`", file=sys.stderr)
        return 1
    try:
        sessions = back_up(Path(args.folder).expanduser(), Path(args.file).expanduser())
    except (StartupError, sqlite3.Error) as error:
        print(f"nestrack: error: can't back up {args.folder}: {error}", file=sys.stderr)
        return 1
    print(f"Sessions backed up to {args.file}: {sessions}.")
    return 0
