"""`nestrack restore`: check a backup, and make it a folder's store."""

import argparse
import sqlite3
import sys
from pathlib import Path

from nestrack_server.common.errors import StartupError
from nestrack_server.store.backups import restore


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Stop the server first. A store that is in the folder is moved aside, not lost."
    parser.add_argument("file", help="what `nestrack backup` wrote")
    parser.add_argument("folder", help="the server's --store")
    parser.add_argument(
        "--accept-damage",
        action="store_true",
        help="go on even if some sessions have data that fails its checksum",
    )


def run(args: argparse.Namespace) -> int:
    file, folder = Path(args.file).expanduser(), Path(args.folder).expanduser()
    try:
        if "://" in args.folder:
            raise StartupError("restore it to a folder, and `nestrack migrate` that to the cluster")
        done = restore(file, folder, accept_damage=args.accept_damage)
    except (StartupError, sqlite3.Error) as error:
        print(f"nestrack: error: can't restore {file}: {error}", file=sys.stderr)
        return 1
    print(f"Sessions restored to {folder}: {done.sessions}.")
    if done.damaged:
        print(f"These have damaged data: {', '.join(done.damaged)}.")
    if done.replaced:
        print(f"The store that was there is in {done.replaced}; delete that when you are sure.")
    return 0
