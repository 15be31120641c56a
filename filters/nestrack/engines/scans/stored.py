"""What a snapshot holds of a session with `targets`, apart from the arrays of its beliefs.

These classes are the stored format, and share nothing with those that the filter runs on. Each
belief's arrays are those of `PoissonMultiBernoulli.export`.
"""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

_Count = Annotated[int, Field(ge=0, lt=2**48)]


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)


class StoredMoment(_Record):
    """Where the filter stood between two rows."""

    belief: _Count | None
    """Its number among the stored beliefs; None before the first row."""
    t: float
    held: dict[str, float]
    """The inputs that rows had given."""
    reported: bool = False
    """In format 2, whether the accumulators restart when time moves on."""
    carried: list[float] = []
    """Each accumulator's pending restart, and each increment's time."""


class StoredRow(_Record):
    index: _Count
    t: float
    values: dict[str, float]
    detections: list[dict[str, float | str]] | None
    params: dict[str, float] | None
    """Those that have been changed since, with the values that they had."""


class StoredSegment(_Record):
    """Recent rows, which a late one may have to precede."""

    start: StoredMoment
    rows: list[StoredRow]
    pace: Annotated[float, Field(ge=0)] | None = None
    """The usual time between rows at its start."""


class StoredPast(_Record):
    now: StoredMoment
    pace: Annotated[float, Field(ge=0)]
    """The usual time between rows."""
    segments: list[StoredSegment]


class StoredJump(_Record):
    """The rows since a jump in time, and what to go back to if they are withdrawn."""

    before: StoredPast
    indices: list[_Count]


class StoredTimeline(_Record):
    past: StoredPast
    jump: StoredJump | None


class StoredTargets(_Record):
    timeline: StoredTimeline
    ids: list[tuple[float, _Count]]
    """Each label that has been reported, with its id."""
    next_id: Annotated[_Count, Field(ge=1)]
    classes: list[str | int] = []
    """Those that the tracks may have. A track's table has only their codes."""
    scans: list[tuple[float, _Count]] = []
    """The time and a digest of each scan that another row could still repeat."""


def read_stored(fields: dict[str, Any]) -> StoredTargets:
    """Raises ValueError, LookupError or TypeError if they are of no format."""
    return StoredTargets.model_validate(_from_format_2(fields) if "state" in fields else fields)


def _from_format_2(fields: dict[str, Any]) -> dict[str, Any]:
    """That also had the state of controllers, which these sessions never ran."""

    def past(state: dict[str, Any]) -> dict[str, Any]:
        segments = [
            {
                "start": segment["start"],
                "rows": [
                    {x: row.get(x) for x in StoredRow.model_fields} for row in segment["readings"]
                ],
            }
            for segment in state["history"]["segments"]
        ]
        return {"now": state["now"], "pace": state["pace"], "segments": segments}

    jump = fields.get("provisional")
    jump = jump and {"before": past(jump["before"]), "indices": jump["indices"]}
    timeline = {"past": past(fields["state"]), "jump": jump}
    return {"timeline": timeline, "ids": fields["ids"], "next_id": fields["next_id"]}
