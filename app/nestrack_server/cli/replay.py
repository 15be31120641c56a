"""`nestrack replay`: track a recorded file, and write an estimate for each of its rows."""

import argparse
import math
import sys
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

from nestrack import Tracker
from nestrack.errors import NestrackError
from nestrack.files.exports import export
from nestrack.files.identities import IdFinder
from nestrack.files.mot import MOT, MotColumns, has_boxes
from nestrack.files.reader import in_unit
from nestrack.files.rows import NumberedRow
from nestrack.files.scans import TrackColumns
from nestrack.files.writing import EstimateColumns
from nestrack.model import Model, load_model
from nestrack.recordings.answers import with_smoothing
from nestrack.recordings.box_scores import BoxScoring
from nestrack.recordings.gospa import TargetScore
from nestrack.recordings.members import with_members_smoothed
from nestrack.recordings.outcome import Answered, Outcome, settled
from nestrack.recordings.score import Score, truth_tracks
from nestrack_server.cli import engines
from nestrack_server.cli.arguments import (
    open_output,
    say,
)
from nestrack_server.cli.outputs import as_csv, for_export, format_of, with_events_written
from nestrack_server.cli.recording import Recording
from nestrack_server.cli.tracking import (
    add_file_arguments,
    add_tracking_arguments,
    check_outputs,
    tracking_settings,
)

_REMARKS_SHOWN = 5
_LINES_KEPT = 50_000  # By index. In a fleet, a row may be withdrawn many rows later.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_tracking_arguments(parser)
    add = parser.add_argument
    add("--smooth", action="store_true", help="give each estimate all the rows, later ones too")
    add("--url", help="track on this server, with the key in NESTRACK_API_KEY")
    add("--session", metavar="ID", help="with --url, the new session's id")
    add("--out", metavar="FILE", help="for the estimates: CSV, or .geojson, .gpx or .parquet")
    add(
        "--events",
        metavar="FILE",
        help="for the events of the settings' alerts: JSON Lines or .csv",
    )
    add("--truth", metavar="FILE", help="true states by time: print RMSE and coverage")
    add("--plot", metavar="FILE", help="write a self-contained HTML report")
    add(
        "--cutoff", type=float, metavar="DISTANCE", help="with `targets`, GOSPA's (default: 10 sds)"
    )
    add("--by", metavar="COLUMN", help="track a fleet: this column tells its members apart")
    add_file_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Replay the file. The status is 1 if most rows were refused, set aside or lost."""
    _check_arguments(args)
    settings = _settings(args)
    model = load_model(settings["model"])
    states = list(model.states)
    by = args.by or ("key" if settings.get("fleet") is not None else None)
    scans = settings.get("targets") is not None or model.spec.targets is not None
    if args.cutoff is not None and not (scans and 0 < args.cutoff < 1e150):
        raise NestrackError("--cutoff is a distance above 0, for settings that have `targets`")
    if args.events and not settings.get("alerts"):
        raise NestrackError("--events needs --settings that have `alerts`")
    format, levels = format_of(args.out), settings.get("quantiles") or ()
    if format:
        export(format, (), model)  # One that can't be written fails before anything is started.
    report = None
    if args.plot:
        from nestrack.recordings import report as reports  # plotly is slow to import.

        kind = reports.TargetsReport if scans else reports.FleetReport if by else reports.Report
        report = kind(states, model.angles)
        if not (by or scans):
            settings["innovations"] = True

    unit = settings.get("time_unit")
    outcome = Outcome(model.observations)
    with ExitStack() as stack:
        recording = stack.enter_context(Recording.open(args.file))
        ids = None if args.one_target or by or scans else IdFinder(model.observations)
        how = {"unit": unit, "by": by, "scans": scans}
        rows = recording.rows(model, args, dict(args.column), ids=ids, **how)
        if ids:
            rows = recording.of_one_target(rows, ids)
        rows = chain([next(rows)], rows)  # A wrong file fails before anything is started.
        truth = stack.enter_context(Recording.open(args.truth)) if args.truth else None
        score = _score(args, model, truth, how)
        engine = stack.enter_context(
            engines.through_server(settings, args.url)
            if args.url
            else engines.in_process(settings, args.smooth and not by, recording.size is None)
        )
        out = None if format else stack.enter_context(open_output(args.out))
        answers = _explained(_paired(rows, engine, unit), recording.name)
        answers = recording.with_progress(answers, out)
        if args.events:
            events = stack.enter_context(open_output(args.events))
            answers = with_events_written(answers, events, args.events)
        # A live source can't wait to see which rows are withdrawn.
        is_live = bool(out) and recording.size is None and not args.smooth
        answers = answers if is_live else settled(answers)
        if args.smooth:
            answers = _smoothed(answers, engine, settings)
        if out:
            columns = _columns(args, model, levels, recording if scans else None)
            answers = as_csv(answers, columns, out, bool(by), flush=is_live)
        answers = _judged(settled(answers) if is_live else answers, outcome, score, report)
        if format:
            file = stack.enter_context(open(args.out, "wb"))
            file.writelines(export(format, map(for_export, answers), model, levels))
        else:
            deque(answers, maxlen=0)
        scores = score.finish()
        diagnostics = {} if scans else engine.diagnostics()

    for sentence in diagnostics.get("advice", ()):
        say(f"Advice: {sentence}")
    say(outcome.summary())
    if scores:
        print(
            *scores,
            sep="\n",
            file=sys.stderr if out is sys.stdout or args.events == "-" else sys.stdout,
        )
    if report and outcome.statuses:
        title = f"{Path(recording.name).name} tracked with {Path(args.model or args.settings).name}"
        notes = [outcome.summary(), *recording.remarks.totals(), *scores]
        page = report.page(title, notes, diagnostics)
        Path(args.plot).write_text(page, encoding="utf-8", errors="replace")
        say(f"Wrote {args.plot}")
    if failure := outcome.failure():
        raise NestrackError(failure)
    if args.truth and not scores:
        raise NestrackError(f"{args.truth} has no truth for the times in {recording.name}")
    return 0


def _columns(
    args: argparse.Namespace, model: Model, levels: Sequence[float], scans: Recording | None
) -> EstimateColumns | TrackColumns | MotColumns:
    """Boxes go as MOTChallenge's to a .txt; and if they were read so, to any but a .csv."""
    if scans is None:
        return EstimateColumns(model.states, model.outputs, levels)
    ending = Path(args.out or "").suffix.lower()
    if (
        args.fps
        and has_boxes(model)
        and (ending == ".txt" or (scans.remarks.format and ending != ".csv"))
    ):
        return MotColumns(args.fps)
    return TrackColumns(model.states, model.outputs, levels, classes=scans.remarks.has_classes)


def _score(
    args: argparse.Namespace, model: Model, truth: Recording | None, how: dict[str, Any]
) -> Any:
    """Return what compares the estimates with a file of truth, or else with the rows' own."""
    states, rotations, points = list(model.states), model.rotations.values(), None
    if truth:
        points = truth.rows(model, args, dict(args.truth_column), truth=True, **how)
        if not how["scans"]:
            tracks = truth_tracks(points, model.angles, truth.remarks, bool(how["by"]), rotations)
            return Score(states, model.angles, tracks, rotations)
        points = chain([next(points)], points)  # Its first line shows its format.
        if truth.remarks.format == MOT:
            return BoxScoring(points, args.fps)
    if how["scans"]:
        return TargetScore(states, model.angles, points, args.cutoff)
    return Score(states, model.angles, None, rotations)


def _judged(
    answers: Iterator[Answered], outcome: Outcome, score: Any, report: Any
) -> Iterator[Answered]:
    """Pass the answers on, having counted and scored each."""
    for answer in answers:
        outcome.add(answer)
        if report:
            report.rows.add(answer)
        row, reply = answer.row, answer.reply
        # The score and the report go forward in time, and a smoothed late row lies behind.
        if answer.stands and reply["t"] == reply.get("filtered", reply)["t"]:
            # A late row's truth is for its own time, but its estimate is for the newest.
            is_late = row.get("t", reply["t"]) < reply["t"] - 2 * math.ulp(reply["t"])
            known = score.add(reply, {} if is_late else row.get("truth", {}))
            if report:
                report.add(reply, known)
        yield answer


def _check_arguments(args: argparse.Namespace) -> None:
    if args.session and not args.url:
        raise NestrackError("--session needs --url")
    if args.by and args.one_target:
        raise NestrackError("--by tracks many things and --one-target one; choose either")
    if args.events == "-" == (args.out or "-"):
        raise NestrackError("--events - needs --out, since only one can be standard output")
    if args.file == "-" == args.truth:
        raise NestrackError("only one file can be standard input")
    if args.plot and Path(args.plot).suffix.lower() in (".png", ".jpg", ".jpeg", ".svg", ".pdf"):
        raise NestrackError("--plot writes a web page; name it *.html")
    check_outputs(
        [args.file, args.truth, args.model, args.settings], [args.out, args.plot, args.events]
    )


def _settings(args: argparse.Namespace) -> dict[str, Any]:
    settings = tracking_settings(args)
    if args.by and settings.get("fleet") is None:
        settings["fleet"] = {}
    if args.session:
        settings["id"] = args.session
    return settings


def _smoothed(
    answers: Iterator[Answered], engine: engines.Engine, settings: dict[str, Any]
) -> Iterator[Answered]:
    if settings.get("fleet") is None:
        return with_smoothing(answers, engine.smoothed)
    own = {key: value for key, value in settings.items() if key not in ("id", "durable")}
    # The answers' rows are timed in seconds.
    return with_members_smoothed(answers, Tracker.from_settings(own | {"time_unit": "s"}))


def _paired(
    rows: Iterator[NumberedRow], engine: engines.Engine, unit: str | None
) -> Iterator[Answered]:
    """Yield each row with its line and its reply. The engine may read ahead."""
    waiting: deque[NumberedRow] = deque()

    def sent() -> Iterator[dict[str, Any]]:
        for numbered in rows:
            waiting.append(numbered)
            yield in_unit(numbered[1], unit)

    for reply in engine.replies(sent()):
        yield Answered(*waiting.popleft(), reply)


def _explained(answers: Iterator[Answered], name: str) -> Iterator[Answered]:
    """Pass the answers on, and tell of the first few refusals, withdrawals and notes."""
    lines: deque[tuple[int, int]] = deque(maxlen=_LINES_KEPT)
    told: Counter[str] = Counter()

    def tell(kind: str, line: int, text: str) -> None:
        told[kind] += 1
        if told[kind] <= _REMARKS_SHOWN:
            say(f"{name}, line {line}: {kind}: {text}")

    for answer in answers:
        reply = answer.reply
        if "index" in reply:
            lines.append((reply["index"], answer.line))
        else:
            tell("refused", answer.line, reply["detail"])
        if "withdrawn" in reply and told["withdrawn"] < _REMARKS_SHOWN:
            for line in (line for index, line in lines if index in reply["withdrawn"]):
                tell("withdrawn", line, f"its time leaps, and line {answer.line} does not follow")
        if reply.get("note"):
            tell("note", answer.line, reply["note"])
        yield answer
