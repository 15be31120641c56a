"""A recording that a command reads: a file, perhaps compressed, or standard input."""

import argparse
import gzip
import os
import stat
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import fields
from typing import IO, Any, TextIO, TypeVar, cast

from tqdm import tqdm

from nestrack.files.base import ReadOptions, Remarks, listing, quote
from nestrack.files.identities import IdFinder
from nestrack.files.order import read_ahead
from nestrack.files.reader import read_numbered
from nestrack.files.rows import NumberedRow
from nestrack.model import Model
from nestrack_server.cli.arguments import say

_T = TypeVar("_T")


def read_options(args: argparse.Namespace) -> ReadOptions:
    names = {field.name for field in fields(ReadOptions)}
    return ReadOptions(**{name: x for name, x in vars(args).items() if name in names})


class Recording:
    """A file to read, or standard input. `size` is None for a pipe."""

    def __init__(self, path: str, stream: IO[bytes]) -> None:
        self.name = "standard input" if path == "-" else path
        self.remarks = Remarks(self.name, say)
        self._raw = stream
        status = os.fstat(self._raw.fileno())
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else None

    @classmethod
    @contextmanager
    def open(cls, path: str) -> Iterator["Recording"]:
        with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as stream:
            yield cls(path, stream)

    def rows(
        self, model: Model, args: argparse.Namespace, columns: dict[str, str], **how: Any
    ) -> Iterator[NumberedRow]:
        """Yield the rows. `how` is for `read_numbered`."""
        options = read_options(args)
        stream: IO[bytes] = self._raw
        if self.name.lower().endswith(".gz"):
            stream = cast(IO[bytes], gzip.GzipFile(fileobj=stream))
        try:
            yield from read_numbered(stream, model, self.remarks, columns, options, **how)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise self.remarks.error(f"the compressed data is damaged: {error}") from None

    def of_one_target(self, rows: Iterator[NumberedRow], ids: IdFinder) -> Iterator[NumberedRow]:
        """Yield the rows that `ids` is being shown, or stop if they are of many things."""
        if self.size is not None:
            _, rows = read_ahead(rows, lambda _: ids.is_full)
            self._refuse_many(ids)
            yield from rows
            return
        due = 32  # A pipe may be live, so it is judged as it goes.
        for count, numbered in enumerate(rows, 1):
            if count == due:
                self._refuse_many(ids)
                due *= 0 if ids.is_full else 4
            yield numbered
        self._refuse_many(ids)

    def _refuse_many(self, ids: IdFinder) -> None:
        if column := ids.find():
            raise self.remarks.error(
                f"column {quote(column.name)} looks like an id ({listing(column.values)}), and "
                f"many things would be tracked as one. Add --by {quote(column.name)} to track "
                "each, or --one-target if they are all of one thing"
            )

    def with_progress(self, answered: Iterator[_T], out: TextIO | None) -> Iterator[_T]:
        """Show a bar on a terminal, and a line every ten seconds in a log."""
        if out and out.isatty():  # The estimates themselves show progress.
            yield from answered
            return
        on_terminal = sys.stderr.isatty()
        shown = time.monotonic()
        layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        with tqdm(
            total=self.size,
            bar_format=layout if self.size else "{elapsed}{postfix}",
            leave=False,
            disable=not on_terminal,
        ) as bar:
            for count, item in enumerate(answered, 1):
                yield item
                if time.monotonic() - shown > (0.2 if on_terminal else 10):
                    shown = time.monotonic()
                    bar.n = min(self._raw.tell(), self.size) if self.size else 0
                    bar.set_postfix_str(f"{count:,} rows")
                    if not on_terminal:
                        say(f"{count:,} rows" + (f", {bar.n / self.size:.0%}" if self.size else ""))
