"""`nestrack replay`: track a recorded file, and write a line of CSV for each of its rows."""

import argparse
import csv
import gzip
import os
import stat
import sys
import time
import zlib
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import fields
from itertools import chain
from pathlib import Path
from typing import IO, Any, TextIO, cast, get_args

from tqdm import tqdm

from nestrack.errors import NestrackError
from nestrack.files.base import ReadOptions, Remarks
from nestrack.files.reader import read_numbered
from nestrack.files.rows import NumberedRow
from nestrack.model import Model, load_model
from nestrack.recordings.score import Score, TruthTrack
from nestrack.settings import Kind
from nestrack_server.cli import engines
from nestrack_server.cli.arguments import (
    add_param_argument,
    assignment,
    find_model,
    open_output,
    read_object,
    say,
)

_REFUSALS_SHOWN = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, TSV, JSON Lines, GPX or NMEA; - is standard input")
    add("--model", metavar="NAME|FILE", help="a built-in, or a JSON or YAML file")
    add("--settings", metavar="FILE", help="a session's settings, as JSON or YAML")
    add("--seed", type=int, metavar="N", help="the random seed (default: the settings', or 0)")
    add("--filter", choices=get_args(Kind), help="overrides the settings' kind of filter")
    add_param_argument(parser)
    add("--url", help="track on this server, with the key in NESTRACK_API_KEY")
    add("--session", metavar="ID", help="with --url, the new session's id")
    add("--out", metavar="FILE", help="write the estimates here instead of to standard output")
    add("--truth", metavar="FILE", help="true states by time: print RMSE and coverage")
    add("--plot", metavar="FILE", help="write a self-contained HTML report")

    add = parser.add_argument_group("for files that don't say enough themselves").add_argument
    for flag, what in (("--column", "a name of the model's"), ("--truth-column", "a true state")):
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
    add("--encoding", metavar="NAME", help="such as cp1251")


def run(args: argparse.Namespace) -> int:
    """Replay the file. The status is 1 if most rows were refused."""
    _check_arguments(args)
    settings = _settings(args)
    model = load_model(settings["model"])
    states = list(model.states)
    report = None
    if args.plot:
        from nestrack.recordings.report import Report  # plotly is slow to import.

        report = Report(states, model.angles)

    with ExitStack() as stack:
        recording = stack.enter_context(_File.open(args.file))
        rows = recording.rows(model, args, dict(args.column))
        rows = chain([next(rows)], rows)  # A wrong file fails before anything is started.
        track = None
        if args.truth:
            truth = stack.enter_context(_File.open(args.truth))
            points = truth.rows(model, args, dict(args.truth_column), truth=True)
            track = TruthTrack(points, model.angles, truth.remarks)
        score = Score(states, model.angles, track)
        engine = stack.enter_context(
            engines.through_server(settings, args.url) if args.url else engines.in_process(settings)
        )
        out = stack.enter_context(open_output(args.out))
        lines = _Lines(out, states, recording.name, flush=recording.size is None)
        for line, row, reply in recording.with_progress(_paired(rows, engine), out):
            if lines.write(line, row, reply):
                # A late row's truth is for its own time, but its estimate is for the newest.
                own = row.get("truth", {}) if row.get("t", reply["t"]) == reply["t"] else {}
                known = score.add(reply, own)
                if report:
                    report.add(reply, known)
        scores = score.finish()

    say(lines.summary())
    if scores:
        print(*scores, sep="\n", file=sys.stderr if out is sys.stdout else sys.stdout)
    if report and lines.statuses:
        title = f"{Path(recording.name).name} tracked with {Path(args.model or args.settings).name}"
        page = report.page(title, [lines.summary(), *recording.remarks.totals(), *scores])
        Path(args.plot).write_text(page, encoding="utf-8", errors="replace")
        say(f"Wrote {args.plot}")
    if lines.refusals.total() > lines.statuses.total():
        hint = "; sort the file by time, oldest first" * ("late" in lines.refusals)
        raise NestrackError(f"most rows were refused{hint}")
    if args.truth and not scores:
        raise NestrackError(f"{args.truth} has no truth for the times in {recording.name}")
    return 0


def _check_arguments(args: argparse.Namespace) -> None:
    if args.session and not args.url:
        raise NestrackError("--session needs --url")
    if args.file == "-" == args.truth:
        raise NestrackError("only one file can be standard input")
    if args.plot and Path(args.plot).suffix.lower() in (".png", ".jpg", ".jpeg", ".svg", ".pdf"):
        raise NestrackError("--plot writes a web page; name it *.html")
    taken = [name for name in (args.file, args.truth, args.model, args.settings) if name]
    for name in (args.out, args.plot):
        if name is None or name == "-" or Path(name).is_char_device():
            continue
        if not Path(name).parent.is_dir():
            raise NestrackError(f"{name}: there is no such folder")
        if any(Path(name).resolve() == Path(other).resolve() for other in taken):
            raise NestrackError(f"{name} is already in use here, and would be overwritten")
        taken.append(name)


def _settings(args: argparse.Namespace) -> dict[str, Any]:
    settings = read_object(args.settings) if args.settings else {}
    if args.model:
        settings["model"] = find_model(args.model)
    elif isinstance(settings.get("model"), str):
        settings["model"] = find_model(settings["model"], Path(args.settings).parent)
    elif "model" not in settings:
        raise NestrackError("name a model with --model; `nestrack models` lists the built-in ones")
    if args.seed is not None or settings.get("seed") is None:
        settings["seed"] = args.seed or 0
    if args.param and isinstance(settings.setdefault("params", {}), dict):
        settings["params"].update(args.param)
    if args.filter and isinstance(settings.setdefault("filter", {}), dict):
        settings["filter"]["kind"] = args.filter
    if args.session:
        settings["id"] = args.session
    return settings


_Answered = tuple[int, dict[str, Any], Mapping[str, Any]]


def _paired(rows: Iterator[NumberedRow], engine: engines.Engine) -> Iterator[_Answered]:
    """Yield each row with its line and its reply. The engine may read ahead."""
    waiting: deque[NumberedRow] = deque()

    def sent() -> Iterator[dict[str, Any]]:
        for numbered in rows:
            waiting.append(numbered)
            yield numbered[1]

    for reply in engine(sent()):
        yield *waiting.popleft(), reply


class _File:
    """A file to read, or standard input. `size` is None for a pipe."""

    def __init__(self, path: str, stream: IO[bytes]) -> None:
        self.name = "standard input" if path == "-" else path
        self.remarks = Remarks(self.name, say)
        self._raw = stream
        status = os.fstat(self._raw.fileno())
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else None

    @classmethod
    @contextmanager
    def open(cls, path: str) -> Iterator["_File"]:
        with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as stream:
            yield cls(path, stream)

    def rows(
        self, model: Model, args: argparse.Namespace, columns: dict[str, str], truth: bool = False
    ) -> Iterator[NumberedRow]:
        options = ReadOptions(**{f.name: getattr(args, f.name) for f in fields(ReadOptions)})
        stream: IO[bytes] = self._raw
        if self.name.lower().endswith(".gz"):
            stream = cast(IO[bytes], gzip.GzipFile(fileobj=stream))
        try:
            yield from read_numbered(stream, model, self.remarks, columns, options, truth=truth)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise self.remarks.error(f"the compressed data is damaged: {error}") from None

    def with_progress(self, answered: Iterator[_Answered], out: TextIO) -> Iterator[_Answered]:
        """Show a bar on a terminal, and a line every ten seconds in a log."""
        if out.isatty():  # The estimates themselves show progress.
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


class _Lines:
    """Writes the estimates, and counts what became of the rows."""

    def __init__(self, out: TextIO, states: Sequence[str], name: str, flush: bool) -> None:
        self._out, self._states, self._name, self._flush = out, states, name, flush
        self._write: Callable[[Sequence[Any]], Any] = csv.writer(out, lineterminator="\n").writerow
        self._write(
            ["t", *states, *(f"{state}_std" for state in states), "ess", "loglik", "status"]
        )
        self.statuses: Counter[str] = Counter()
        self.refusals: Counter[str] = Counter()

    def write(self, line: int, row: Mapping[str, Any], reply: Mapping[str, Any]) -> bool:
        """Write one line, and return whether it is an estimate."""
        accepted = "mean" in reply
        if accepted:
            self.statuses[reply["status"]] += 1
            moments = (reply[kind][state] for kind in ("mean", "std") for state in self._states)
            self._write([reply["t"], *moments, reply["ess"], reply["loglik"], reply["status"]])
        else:
            self.refusals[reply["code"]] += 1
            if self.refusals.total() <= _REFUSALS_SHOWN:
                say(f"{self._name}, line {line}: refused: {reply['detail']}")
            self._write([row.get("t"), *[None] * (2 * len(self._states) + 2), reply["code"]])
        if self._flush:
            self._out.flush()
        return accepted

    def summary(self) -> str:
        """Return the counts as a sentence."""
        total = self.statuses.total() + self.refusals.total()
        counts = [f"{count:,} {status}" for status, count in self.statuses.most_common()]
        counts += [f"{count:,} refused as {code}" for code, count in self.refusals.most_common()]
        return f"{total:,} row{'s' * (total != 1)}: {', '.join(counts)}"
