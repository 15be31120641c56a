"""What one target's supervisor knows, as a snapshot or a fleet keeps it."""

from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field

from nestrack.control.history import History
from nestrack.control.lag import LagState
from nestrack.control.ordering import OrderingState
from nestrack.control.recovery.monitor import MonitorState
from nestrack.control.rejuvenation import RejuvenationState
from nestrack.control.selection import SelectionState
from nestrack.control.stepping import Count, FilterState
from nestrack.control.stored import StoredArray
from nestrack.control.tuning.guidance import GuidanceState
from nestrack.control.tuning.learning import LearningState
from nestrack.control.tuning.spsa import SpsaState


@dataclass(slots=True)
class ControlState:
    """Everything that the same rows need, to get the same replies."""

    now: FilterState
    pace: Annotated[float, Field(ge=0)]
    history: History
    monitor: MonitorState
    ordering: OrderingState | None
    guidance: tuple[GuidanceState, SpsaState] | None
    learning: tuple[LearningState, SpsaState] | None
    selection: SelectionState | None = None
    rejuvenation: RejuvenationState = field(default_factory=RejuvenationState)
    scores: StoredArray | None = None
    """The diagnostics' sums."""
    lag: LagState | None = None


@dataclass(slots=True)
class Provisional:
    """The rows since a jump in time, and the state to go back to if they are withdrawn."""

    before: ControlState
    indices: list[Count]
