"""Format 3 of one target's state. These classes share nothing with those that filters run on.

A snapshot has a list of groups of arrays. The first group has the records, the banks, and then the
arrays of the lag's rows. Each later group is one belief, which is known by its number among those.
"""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Count = Annotated[int, Field(ge=0, lt=2**48)]
_Bits = Annotated[int, Field(ge=0)]
_Number = Annotated[float, Field(ge=-1e100, le=1e100)]
_Share = Annotated[float, Field(gt=0, le=1)]


class Strict(BaseModel):
    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, defer_build=True, from_attributes=True
    )


class Moment(Strict):
    """Where a filter stood between two rows."""

    belief: Count | None
    t: float
    carried: list[float | None]
    """Each input's held value, each accumulator's pending restart, and each increment's time."""


class Row(Strict):
    """A row, and how it was filtered."""

    index: Count
    t: float
    values: dict[str, float | None]
    observed: _Bits
    truth: dict[str, float] | None = None
    params: dict[str, float] | None = None
    split: Count = 0
    guided: bool = False
    effort: Annotated[int, Field(ge=1, le=16)] = 1
    rounds: Annotated[int, Field(ge=0, le=40)] = 0
    widening: list[Annotated[float, Field(ge=0)]] = []
    sampled: bool = False
    renewed: _Bits = 0
    levels: list[Annotated[float, Field(gt=1e-6, lt=1e6)]] = []
    wild: _Bits = 0
    stale: _Bits = 0


class Segment(Strict):
    start: Moment
    rows: Annotated[list[Row], Field(min_length=1, max_length=8192)]
    times: Count


class UsualFit(Strict):
    mean: _Number
    deviation: _Number
    rows: Annotated[int, Field(ge=1)]


class Review(Strict):
    usual: dict[Count, UsualFit] = {}
    saved: Annotated[int, Field(ge=-(2**20), le=2000)] = 2000
    settling: Count = 0
    wait: Count = 5
    waited: Count = 0


class Rejuvenation(Strict):
    loss: _Number = 0.0
    moves: Count = 0
    slow: _Bits = 0
    wait: Count = 1
    waited: Count = 0


class Selection(Strict):
    sampled: bool
    on_trial: Count | None
    lead: _Number


class Trial(Strict):
    split: Count
    belief: Count | None
    """Only Hedge needs it."""
    tally: _Number


class Ordering(Strict):
    gains: list[_Number]
    chosen: Count
    chance: _Share
    trials: list[Trial]
    observed: bool
    rewards: Count
    centre: _Number
    spread: _Number


class Spsa(Strict):
    position: list[_Number]
    average: list[_Number]
    log_slopes: list[_Number]
    count: Count
    reach: _Share = 1.0


class Guidance(Strict):
    on: bool
    rows: Count
    log_ess: _Number
    gain: _Number
    trials: Count
    wait: Count
    next_trial: Count


class Learning(Strict):
    judged: Count


class Stepped(Strict):
    belief: Count | None
    segments: Annotated[list[Segment], Field(max_length=32)]
    review: Review
    rejuvenation: Rejuvenation
    selection: Selection | None
    ordering: Ordering | None
    guidance: tuple[Guidance, Spsa] | None
    learning: tuple[Learning, Spsa] | None


class LagRow(Strict):
    row: Row
    after: Moment
    is_gaussian: bool
    arrays: Count
    """Where its scalars are in the first group. Its marginal follows."""


class Lag(Strict):
    rows: list[LagRow]
    pivot: Count
    earlier: Count = 0
    """How many of the rows have left the window."""


class State(Strict):
    record: Count
    """Its row among the records."""
    bank: Count | None = None
    stepped: Stepped | None = None
    lag: Lag | None = None


class Span(Strict):
    start: State
    rows: Annotated[list[Row], Field(min_length=1, max_length=8192)]


Spans = Annotated[list[Span], Field(max_length=32)]
# The records' columns, in runs: each one's name and width.
Sections = list[tuple[str, Count]]


class Leap(Strict):
    before: State
    spans: Spans
    indices: Annotated[list[Count], Field(min_length=1, max_length=3)]


class Target(Strict):
    sections: Sections
    now: State
    spans: Spans = []
    """The earlier states that a late row may go back to, and the rows since."""
    leap: Leap | None = None
