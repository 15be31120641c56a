"""The bodies of the routes that look back over a session's rows."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from nestrack.rows import Row
from nestrack_server.protocol.messages import Count, Innovation, Moment, Outputs, Quantiles, Tracks

Next = Annotated[int | None, Field(description="Pass it as `after` for the next page.")]


class Observation(Row):
    """An accepted row, as it was sent."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"index": 7, "values": {"y": 3.2}}]})

    index: int


class SessionChange(BaseModel):
    """What was done to the session between two rows."""

    after: int = Field(description="The index of the row before.")
    reset: bool | str | None = Field(None, description="True, or the key of a member.")
    forget: str | None = None
    configure: dict[str, Any] | None = Field(None, description="The body of a PATCH.")


class ObservationPage(BaseModel):
    items: list[Observation]
    next: Next
    changes: list[SessionChange] | None = Field(None, description="If any precede these rows.")


class Smoothed(BaseModel):
    """The state at a row's own time, given all rows."""

    index: int
    key: str | None = None
    t: float
    mean: Moment = None
    std: Moment = None
    count: Count = None
    tracks: Tracks = None
    outputs: Outputs = None
    quantiles: Quantiles = None


class SmoothedPage(BaseModel):
    items: list[Smoothed]
    next: Next


class RowInnovations(BaseModel):
    index: int
    t: float = Field(description="The row's own, in seconds.")
    innovations: dict[str, Innovation]
    set_aside: list[str] | None = None


class InnovationPage(BaseModel):
    items: list[RowInnovations]
    next: Next


class SensorFigures(BaseModel):
    """The last three are of standardised innovations, and null until there is one."""

    count: int = Field(description="Its readings, those set aside included.")
    set_aside: int
    bias: float | None = Field(description="Their mean; near 0 for a right model.")
    nis: float | None = Field(description="Their mean square; near 1.")
    autocorrelation: float | None = Field(description="From one to the next; near 0.")


class SensorDiagnostics(SensorFigures):
    recent: SensorFigures | None = Field(None, description="Over about its last 100 readings.")


class Diagnostics(BaseModel):
    """Since the start, the last reset, or the last change of parameters."""

    sensors: dict[str, SensorDiagnostics]
    advice: list[str]


class RefusedRow(BaseModel):
    after: int = Field(description="The session's index when the row's frame was answered.")
    row: str = Field(description="As JSON, cut to 500 bytes.")
    code: str
    detail: str


class RefusedRows(BaseModel):
    count: int = Field(description="Since this server opened the session.")
    items: list[RefusedRow] = Field(description="The newest 100, oldest first.")
