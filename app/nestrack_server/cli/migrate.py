"""`nestrack migrate`: copy the sessions in a server's folder into a cluster."""

import argparse
import asyncio
from collections import Counter
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from tqdm import tqdm

from nestrack_server.cli.arguments import say
from nestrack_server.cli.serve import add_options, read_options
from nestrack_server.cluster import connect
from nestrack_server.common.errors import Damaged, Exists, Refusal, StartupError, TooLarge
from nestrack_server.common.options import Options
from nestrack_server.network.access import LOCAL
from nestrack_server.store import Header, Position
from nestrack_server.store.sqlite import SQLiteStore

if TYPE_CHECKING:
    from nestrack_server.cluster.store import JetStreamStore

_OPTIONS = ["cluster_name", *(name for name in vars(Options) if name.startswith("nats_"))]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Stop the server first. The folder keeps its sessions; it is safe to run again."
    parser.add_argument("folder", help="the old server's --store")
    parser.add_argument(
        "store", nargs="?", metavar="url", help="nats://HOST:PORT,... [NESTRACK_STORE]"
    )
    add_options(parser, _OPTIONS)


def run(args: argparse.Namespace) -> int:
    try:
        options = read_options(args)
        if not options.clustered or "://" in args.folder:
            raise StartupError("give the folder and then the cluster, as nats://HOST:PORT,...")
        folder = Path(args.folder).expanduser()
        if not (folder / "nestrack.db").is_file():
            raise StartupError(f"{folder} is not a store: it has no nestrack.db")
        return asyncio.run(_migrate(SQLiteStore(folder), connect(options)[0]))
    except StartupError as error:
        say(f"nestrack: error: {error}")
    except Refusal as error:
        say(f"nestrack: error: {error.detail}; run this again to go on")
    return 1


async def _migrate(source: SQLiteStore, target: "JetStreamStore") -> int:
    from nestrack_server.cluster.migration import copy_session, durable_sessions
    from nestrack_server.common.tasks import each

    outcomes: Counter[str] = Counter()

    async def copy(header: Header) -> None:
        try:
            copied = await copy_session(source, target, header, bar.update)
            outcomes["copied" if copied else "present"] += 1
        except (Damaged, Exists, TooLarge) as error:
            say(f"The session {header.id!r} was not copied: {error.detail}")
            outcomes["failed"] += 1

    async with AsyncExitStack() as stack:
        for store in (source, target):
            await store.open()
            stack.push_async_callback(store.close)
        key = await source.recall("api-key")
        if key and await target.remember("api-key", key) != key:
            say(
                "The cluster has generated another API key than the folder's server did. "
                "To reach these sessions, put that server's key in NESTRACK_API_KEYS."
            )
        headers = await durable_sessions(source)
        ends = [await source.log(header).tail() or Position(0, 0) for header in headers]
        total = sum(end.rows for end in ends)
        with tqdm(total=total, unit=" rows", delay=1, leave=False, disable=None) as bar:
            await each(copy, headers, 16)
    print(
        f"Sessions copied: {outcomes['copied']}; already in the cluster: {outcomes['present']}; "
        f"not copied: {outcomes['failed']}."
    )
    if any(header.tenant == LOCAL for header in headers):
        say(
            "Some sessions were made without an API key. On servers with keys, "
            f"give them to one with the line `KEY {LOCAL}` in --api-keys-file."
        )
    return 1 if outcomes["failed"] else 0
