"""Every message and body of the API. OpenAPI and AsyncAPI are generated from these.

What comes in is validated with them. Estimates go out as the tracker made them, without a detour
through pydantic; the tests hold them to these models.
"""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, SkipValidation

from nestrack.rows import Row
from nestrack.settings import Kind, Settings, TargetSettings

ID_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_.:~-]{0,127}$"
ID_RULE = "up to 128 letters, digits and _ . : ~ -, starting with a letter, a digit or _"

ESTIMATE_EXAMPLE: dict[str, Any] = {
    "type": "estimate",
    "index": 7,
    "seq": 7,
    "t": 12.5,
    "mean": {"x": 2.93, "z": -4.1},
    "std": {"x": 0.71, "z": 1.6},
    "ess": 0.63,
    "loglik": -2.1,
    "status": "ok",
}
_OWN_MODEL = {
    "initial": {"x": "normal(0, 10)"},
    "transition": {"x": "x + normal(0, sqrt(dt))"},
    "observe": {"y": "normal(x, 0.5)"},
}


def _examples(*examples: dict[str, Any], extra: Literal["forbid", "allow"] = "allow") -> ConfigDict:
    return ConfigDict(
        extra=extra, allow_inf_nan=False, json_schema_extra={"examples": list(examples)}
    )


class Ready(BaseModel):
    """The first message of a stream."""

    model_config = _examples(
        {"type": "ready", "index": 0, "window": 1024, "max_rows": 50000, "max_bytes": 16777216}
    )

    type: Literal["ready"]
    index: int = Field(description="Rows that the session has accepted so far.")
    window: int = Field(description="Rows that this client may have unanswered.")
    max_rows: int = Field(description="The most rows in one frame.")
    max_bytes: int = Field(description="The most bytes in one frame.")


class Ordering(BaseModel):
    """Which split of the states a nested filter used."""

    outer: list[str]
    probabilities: list[float] = Field(description="In the order of the session's `splits`.")


class Output(BaseModel):
    """A function of the state. Both are null where it has no value."""

    mean: float | None = Field(description="For a comparison, its probability.")
    std: float | None


Outputs = Annotated[dict[str, Output] | None, Field(description="If the model has `outputs`.")]
Quantiles = Annotated[
    dict[str, list[float | None]] | None,
    Field(description="Of each state and output, at the levels of the setting `quantiles`."),
]


class Innovation(BaseModel):
    """A reading, and its prediction from the rows before."""

    value: float
    predicted: float
    std: float = Field(description="Of the prediction, the sensor's noise included.")


class Lagged(BaseModel):
    """The newest row that is at least `lag` seconds old, given all rows since."""

    t: float
    mean: dict[str, float]
    std: dict[str, float]


class Adapted(BaseModel):
    """The factors on the stated sds that are in force, if they are off by over 1.5 times."""

    process: float | None = None
    sensors: dict[str, float] | None = Field(None, description="By observation.")


class Track(BaseModel):
    """One of several targets."""

    id: int = Field(description="Never used again for another.")
    existence: float = Field(description="The probability that it is a real target.")
    mean: dict[str, float]
    std: dict[str, float]
    detection: int | None = Field(description="Its likeliest position in the row's `detections`.")
    class_: str | int | None = Field(None, alias="class", description="Its likeliest class.")
    cov: list[list[float]] | None = None
    outputs: Outputs = None
    quantiles: Quantiles = None


Moment = Annotated[dict[str, float] | None, Field(description="Absent only with `targets`.")]
Count = Annotated[float | None, Field(description="With `targets`, how many are expected.")]
Tracks = Annotated[list[Track] | None, Field(description="With `targets`, in order of id.")]


class Event(BaseModel):
    """An alert turned on or off."""

    model_config = _examples(
        {"type": "event", "event": 17, "alert": "in_port", "state": "on", "t": 12.5, "index": 7}
    )

    type: Literal["event"]
    event: int = Field(description="Counts the session's events from 1.")
    alert: str
    state: Literal["on", "off"]
    t: float
    index: int = Field(description="Of the row that caused it, or else of the last row before it.")
    key: str | None = Field(None, description="In a fleet, the member.")
    label: str | None = None
    id: int | None = Field(None, description="With `targets`, the track.")
    chance: float | None = Field(None, description="The probability of a `when` rule's condition.")
    sensor: str | None = None
    fault: Literal["frozen", "set aside", "noisy"] | None = None
    ended: bool | None = Field(None, description="Off because its member, track or rule went.")


class EventPage(BaseModel):
    """Events in order."""

    items: list[Event]
    next: int | None = Field(description="Pass it as `after` for the next page.")


class ActiveAlerts(BaseModel):
    """The event that began each alert that is on, oldest first."""

    items: list[Event]


class Estimate(BaseModel):
    """The state after a row."""

    model_config = _examples(ESTIMATE_EXAMPLE)

    type: Literal["estimate"]
    index: int = Field(description="Counts the session's accepted rows from 1.")
    key: str | None = Field(None, description="In a fleet, the member.")
    label: str | None = Field(None, description="The member's name for people.")
    seq: int | None = None
    source: str | None = None
    t: float = Field(description="The newest time of the session or member, in seconds.")
    mean: Moment = None
    std: Moment = None
    count: Count = None
    tracks: Tracks = None
    cov: list[list[float]] | None = Field(None, description="In the order of `states`.")
    outputs: Outputs = None
    quantiles: Quantiles = None
    lagged: Lagged | None = Field(None, description="With `lag`, once a row is that old.")
    innovations: dict[str, Innovation] | None = Field(None, description="With `innovations`.")
    ess: float = Field(description="Effective sample size, as a fraction of the cloud.")
    loglik: float = Field(description="The row's log predictive density; 0 with no observation.")
    status: Literal["ok", "outlier", "recovered", "lost"]
    adapted: Adapted | None = None
    events: list[Event] | None = Field(None, description="Those that the row caused.")
    filter: Kind | None = Field(None, description="What produced it; older history lacks this.")
    ordering: Ordering | None = None
    tuning: dict[str, float] | None = Field(None, description="The values that SPSA has reached.")
    ignored: list[str] | None = Field(None, description="Names that the model doesn't know.")
    set_aside: list[str] | None = Field(None, description="Observations that were not used.")
    withdrawn: list[int] | None = Field(None, description="Rows of a jump in time, now undone.")
    note: str | None = Field(None, description="A remark for people, as on the unit of `t`.")
    starts_run: bool | None = Field(
        default=None, description="In history with `runs=true`: the row went from the prior."
    )
    truth: dict[str, float] | list[dict[str, float | str]] | None = Field(
        None, description="The row's; in history and watch."
    )


class Error(BaseModel):
    """A refused row or frame; or, before the socket closes, the reason."""

    model_config = _examples(
        {"type": "error", "seq": 8, "code": "late", "detail": "t=11.0 is before the newest row"}
    )

    type: Literal["error"]
    seq: int | None = None
    source: str | None = None
    code: str = Field(description="Stable: invalid, late, conflict, limit, unavailable, ...")
    detail: str
    line: int | None = Field(default=None, description="Of a refused row, in an uploaded file.")


Reply = Annotated[Estimate | Error, Field(discriminator="type")]


class Problem(BaseModel):
    """An HTTP error, as in RFC 9457."""

    model_config = _examples(
        {
            "type": "about:blank",
            "title": "Not Found",
            "status": 404,
            "code": "not_found",
            "detail": "there is no session called 'rover'",
        }
    )

    type: str
    title: str
    status: int
    code: str = Field(description="Stable, for programs.")
    detail: str = Field(description="The cause, for people.")
    equation: str | None = Field(None, description="A model's equation at fault.")
    position: int | None = Field(None, description="Where in `text`, from 0.")
    text: str | None = None
    line: int | None = Field(None, description="An uploaded file's line at fault.")
    answered: int | None = Field(None, description="Rows of an upload applied before it failed.")


class NewSession(Settings):
    """A session to create. Only `model` is required."""

    model_config = _examples(
        {"model": "dpf-2d", "seed": 1},
        {"id": "level", "model": _OWN_MODEL, "filter": {"kind": "bootstrap", "particles": 1000}},
        extra="forbid",
    )

    id: str | None = Field(None, description=f"Random if left out; {ID_RULE}.")
    durable: bool = Field(True, description="If false, the session is kept in memory only.")


class SessionState(Settings):
    """A session, with every setting as it was resolved."""

    id: str
    durable: bool
    created: float = Field(description="Unix seconds.")
    states: list[str]
    index: int = Field(description="Rows accepted so far.")
    latest: Estimate | None = None
    members: int | None = Field(None, description="How many a fleet has.")
    rotations: list[str] | None = Field(None, description="Each stands for three of the `states`.")
    events: int | None = Field(None, description="How many there have been, if it has alerts.")
    sources: dict[str, int] = Field(description='Each source\'s last `seq`; no source is "".')


class FilterKind(BaseModel):
    """Which filter a session runs."""

    kind: str


class SessionBrief(BaseModel):
    """A session in a list. One that is damaged has only its `id` and `durable`."""

    id: str
    durable: bool
    created: float | None = None
    model: str | None = Field(None, description="A built-in model's name; null for one's own.")
    filter: FilterKind | None = None
    states: list[str] = []
    index: int | None = None
    fleet: bool | None = Field(None, description="True for a fleet, and otherwise absent.")
    targets: bool | None = Field(None, description="True with `targets`, and otherwise absent.")


class SessionPage(BaseModel):
    """Sessions in order of id."""

    items: list[SessionBrief]
    next: str | None = Field(description="Pass it as `after` for the next page.")


class EstimatePage(BaseModel):
    """Estimates in order of index."""

    items: list[Estimate]
    next: int | None = Field(description="Pass it as `after` for the next page.")


class Member(BaseModel):
    """One of the things that a fleet tracks."""

    key: str
    latest: Estimate | None = Field(description="Null after a reset.")
    label: str | None = None
    forecast: "Forecast | None" = Field(None, description="With `at`.")


class MemberPage(BaseModel):
    """A fleet's members in order of key."""

    items: list[Member]
    next: str | None = Field(description="Pass it as `after` for the next page.")


class Forecast(BaseModel):
    """The state at a later time, given the rows so far."""

    model_config = _examples({"t": 17.5, "mean": {"x": 3.4}, "std": {"x": 2.3}})

    t: float
    mean: Moment = None
    std: Moment = None
    count: Count = None
    tracks: Tracks = None
    outputs: Outputs = None
    quantiles: Quantiles = None


class PlannedRows(BaseModel):
    """Future times, and the inputs that will be given at them."""

    model_config = ConfigDict(
        extra="forbid", json_schema_extra={"examples": [{"rows": [{"t": 60, "values": {"u": 2}}]}]}
    )

    rows: list[SkipValidation[Row]]


class ExpectedReading(BaseModel):
    """What a sensor should read, with its own noise."""

    mean: float
    std: float


class PlannedForecast(Forecast):
    """The state at one future row."""

    model_config = _examples(
        {"t": 5, "mean": {"x": 3.4}, "std": {"x": 2}, "readings": {"y": {"mean": 3.4, "std": 2.1}}}
    )

    readings: dict[str, ExpectedReading]
    ignored: list[str] | None = Field(None, description="Names that the model doesn't take.")


class ForecastPath(BaseModel):
    """A forecast for each future row."""

    items: list[PlannedForecast]


class Mode(BaseModel):
    """One place where the target may be."""

    weight: float = Field(description="The probability that it is there.")
    mean: dict[str, float]
    std: dict[str, float]


class Modes(BaseModel):
    """The separate places where the target may be, heaviest first."""

    items: list[Mode]


class ModelBrief(BaseModel):
    """A built-in model in a list."""

    name: str
    description: str | None
    states: list[str]
    observations: list[str]


class ModelPage(BaseModel):
    """The built-in models."""

    items: list[ModelBrief]
    next: None


class ModelQuery(BaseModel):
    """A model to check."""

    model_config = _examples({"model": _OWN_MODEL}, extra="forbid")

    model: str | dict[str, Any] = Field(description="A built-in model's name, or a model object.")


class Simulation(ModelQuery):
    """A model to draw rows from."""

    model_config = _examples({"model": "dpf-2d", "steps": 50, "seed": 1}, extra="forbid")

    steps: int = Field(100, ge=0)
    seed: int = Field(0, ge=0, lt=2**63)
    dt: float = Field(1.0, gt=0, description="Seconds between rows.")
    params: dict[str, float] | None = Field(None, description="Overrides the model's.")
    targets: TargetSettings | None = Field(None, description="Draws scans of several in clutter.")


class RowPage(BaseModel):
    """Simulated rows, each with its `truth`."""

    items: list[Row]


class Health(BaseModel):
    """A probe's good answer."""

    status: Literal["ok"]
