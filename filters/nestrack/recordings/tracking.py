"""Track a whole recording in one call."""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

from nestrack.errors import NestrackError, SettingsError
from nestrack.recordings.answers import replies, with_smoothing
from nestrack.recordings.data import Columns, read_data, read_model
from nestrack.recordings.members import with_members_smoothed
from nestrack.recordings.outcome import Answered, Outcome, settled
from nestrack.recordings.result import Track, TrackBuilder
from nestrack.recordings.scan_tracking import collect_tracks, read_scans
from nestrack.recordings.stretches import Stretches
from nestrack.tracker import Tracker


def track(
    model: Any, data: Any, smooth: bool = False, by: str | None = None, **settings: Any
) -> Track:
    """Return an estimate for each row of a recording: given the rows up to it, or all if `smooth`.

    `model` is a built-in name, a model object or its file. `data` is rows, a dict of arrays, a
    pandas or Polars frame, or a file's path. The settings are those of a session; the seed is 0
    unless given. A row that is refused or withdrawn has NaN for its estimate, and a warning.
    With `by`, that column tells the members of a fleet apart, and each is tracked by itself.
    With `targets`, the result has an entry for each track of each row, with its `id`; a table has a
    line for each detection, and with `fps` its column `frame` is the time.
    """
    if by is not None and settings.get("fleet") is None:
        settings["fleet"] = {"max": 2**30}
    fps = settings.pop("fps", None)
    tracker = Tracker(read_model(model), **{"seed": 0} | settings)
    if tracker.settings.targets:
        return _track_targets(tracker, data, smooth, fps)
    if fps is not None:
        raise SettingsError("fps: goes with `targets`; for one target, give a column `t`")
    notes: list[str] = []
    by = by or ("key" if tracker.fleet else None)
    rows = read_data(data, tracker.model, tracker.settings.time_unit, notes.append, by)
    builder = TrackBuilder(tracker.model, tracker.settings)
    with ExitStack() as stack:
        smoother = stack.enter_context(tracker.smoother()) if smooth and not by else None
        # Columns have no resent rows, so the smoother's rows are simply those that were accepted.
        as_table = smoother is not None and isinstance(rows, Columns)
        stretches = Stretches(tracker, rows, in_arrays=as_table or not smooth)
        as_table = as_table and stretches.in_arrays
        answers = checked(
            answered(tracker, stretches, bool(by) and stretches.in_arrays),
            tracker,
            notes,
            stretches,
        )
        if smoother is not None and not as_table:
            answers = with_smoothing(answers, smoother.estimates)
        elif smooth and by:
            answers = with_members_smoothed(answers, Tracker.restore(tracker.snapshot()))
        for answer in answers:
            builder.add(answer)
        smoothed = smoother.table() if smoother is not None and as_table else None
    for note in notes:
        warnings.warn(note, stacklevel=2)
    result = builder.finish(tracker.diagnostics(), data, stretches, smoothed)
    if isinstance(rows, Columns):
        result._match(rows)
    return result


def _track_targets(tracker: Tracker, data: Any, smooth: bool, fps: float | None) -> Track:
    notes: list[str] = []
    rows = enumerate(read_scans(data, tracker, fps, notes.append))
    with ExitStack() as stack:
        answers = checked(answered(tracker, rows), tracker, notes)
        if smooth:
            answers = with_smoothing(answers, stack.enter_context(tracker.smoother()).estimates)
        result = collect_tracks(answers, tracker, data)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return result


def answered(
    tracker: Tracker, rows: Iterable[tuple[int, Any]], sparse: bool = False
) -> Iterator[Answered]:
    """Yield each numbered row with its reply, once it can't be withdrawn.

    Of a fleet's rows that are `sparse`, only the last shows that none will be.
    """
    waiting: deque[tuple[int, Any]] = deque()

    def sent() -> Iterator[Any]:
        for line, row in rows:
            waiting.append((line, row if isinstance(row, Mapping) else {}))
            yield row

    answers = (Answered(*waiting.popleft(), reply) for reply in replies(tracker, sent()))
    if not sparse:
        return settled(answers)
    held = list(answers)
    gone = {index for answer in held for index in answer.reply.get("withdrawn", ())}
    return (answer._replace(withdrawn=answer.reply.get("index") in gone) for answer in held)


def checked(
    answers: Iterable[Answered],
    tracker: Tracker,
    notes: list[str],
    stretches: Stretches | None = None,
) -> Iterator[Answered]:
    """Pass answers on, and add what the user should know to `notes`.

    Raises NestrackError at the end if most were refused, the rows of `stretches` included.
    """
    outcome, told = Outcome(tracker.model.observations), dict[str, str]()
    for answer in answers:
        reply = answer.reply
        if not answer.row.get("values"):
            answer = answer._replace(row={**answer.row, "values": {}})
        outcome.add(answer)
        if not answer.stands:
            cause = reply.get("detail", "its time leaps, and the next row does not follow")
            told.setdefault("unused", f"row {answer.line}: {cause}")
        elif "note" in reply:
            told.setdefault("note", f"row {answer.line}: {reply['note']}")
        elif "ignored" in reply:
            told.setdefault("ignored", f"the model doesn't take {', '.join(reply['ignored'][:12])}")
        yield answer
    if stretches:
        outcome.merge(stretches.outcome)
    if "unused" in told:
        told["unused"] = f"{outcome.summary()}; {told['unused']}"
        if outcome.refusals.total() > outcome.statuses.total():
            raise NestrackError(f"most rows were refused: {told['unused']}")
    notes += filter(None, [*told.values(), outcome.failure()])
