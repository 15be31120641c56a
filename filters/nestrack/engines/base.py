"""The interface between a tracker, which numbers rows and knows resent ones, and its engine."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, model_validator

from nestrack.engines.columns import RowColumns
from nestrack.engines.estimates import Reply
from nestrack.engines.runs import Run
from nestrack.errors import NestrackError
from nestrack.forecast import PlannedRow
from nestrack.kernels.core.arrays import Ints, Reals
from nestrack.model import Model
from nestrack.posterior.beliefs import Beliefs
from nestrack.posterior.smoother import Smoother
from nestrack.rows import CheckedRow
from nestrack.settings import Kind, Settings

__all__ = ["Count", "Engine", "Reply", "Stored", "StoredReply"]

Count = Annotated[int, Field(ge=0, lt=2**48)]


class Stored(NamedTuple):
    """An engine's state, as a snapshot holds it."""

    fields: dict[str, Any]
    """JSON-safe."""
    arrays: list[list[Reals]]


class _StoredTrack(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    id: Count
    existence: float
    mean: dict[str, float]
    std: dict[str, float]
    detection: Count | None


class StoredReply(BaseModel):
    """What an estimate in a snapshot must have."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    type: Literal["estimate"]
    index: Count
    t: float
    mean: dict[str, float] | None = None
    std: dict[str, float] | None = None
    count: float | None = None
    tracks: list[_StoredTrack] | None = None
    ess: float
    loglik: float
    status: Literal["ok", "outlier", "recovered", "lost"]

    @model_validator(mode="after")
    def _is_complete(self) -> "StoredReply":
        if None in (self.mean, self.std) and None in (self.count, self.tracks):
            raise ValueError("an estimate needs `mean` and `std`, or `count` and `tracks`")
        return self


class Engine(ABC):
    model: Model
    settings: Settings
    """As resolved."""
    kinds: list[Kind]
    """The filters that it runs."""
    keeps_beliefs = False
    """Whether `beliefs` may be asked for."""

    @property
    @abstractmethod
    def particle_count(self) -> int:
        """How many particles an ordinary row evaluates."""

    @property
    @abstractmethod
    def memory_bytes(self) -> int:
        """An estimate of the most that it holds, apart from its model."""

    @abstractmethod
    def take(
        self, index: int, t: float | None, given: Mapping[str, Any], row: CheckedRow | None
    ) -> Reply:
        """Return a row's estimate; or raise RowError, having changed nothing.

        `t` is in seconds and `given` its unchecked values. `row` is None if it has no more.
        """

    @property
    def table_columns(self) -> list[str] | None:
        """The values in a table's row, after its time; None if no rows are taken as tables."""
        return None

    @property
    def estimate_width(self) -> int:
        """How many numbers a table's row is answered with."""
        return 2 + 2 * len(self.model.states)

    def take_run(self, index: int, columns: RowColumns) -> Run | None:
        """Take the leading rows that a kernel can, if any, after the row with this index."""
        return None

    def take_table(self, index: int, table: Reals, out: Reals) -> tuple[int, Reply | None]:
        """Do the same for a table. `out` gets as much of each estimate as it has room for.

        Returns the count of rows, and the last one's reply.
        """
        return 0, None

    def beliefs(self) -> Beliefs:
        """Return the belief after each row of the last run, or after the last row."""
        raise NotImplementedError

    def faults(self) -> Ints | None:
        """Return what was wrong with each reading of those rows, as `Estimates.faults` does."""
        return None

    @abstractmethod
    def reset(self) -> None:
        """Go back to the prior."""

    @abstractmethod
    def forecast(self, horizon: float, index: int) -> dict[str, Any]:
        """Return the estimate `horizon` seconds after the row with this index."""

    def forecast_along(self, rows: Sequence[PlannedRow], index: int) -> list[dict[str, Any]]:
        """Return the estimate at each of some future rows, and the readings to expect."""
        raise NestrackError("rows: a forecast of several targets takes only a horizon")

    @abstractmethod
    def particles(self, count: int, index: int) -> dict[str, list[float]]:
        """Return equally weighted draws of each state."""

    def modes(self, index: int) -> list[dict[str, Any]]:
        """Return the separate places where the target may be, heaviest first."""
        raise NestrackError("modes are those of one target, which this session doesn't track")

    def diagnostics(self) -> dict[str, Any]:
        """Return `sensors` and `advice`."""
        raise NestrackError("diagnostics are those of one target, which this session doesn't track")

    def smoother(self, index: int) -> Smoother:
        """Return a smoother of the rows after this index."""
        raise NestrackError("smoothing is of one target, which this session doesn't track")

    def configure(self, asked: Settings, given: Collection[str]) -> None:
        """Go on under changed settings, or raise and change nothing. `given` names the params."""
        raise NestrackError("the settings of this kind of session can't change")

    @abstractmethod
    def export(self) -> Stored:
        """Return all that later replies depend on."""

    @abstractmethod
    def restore(self, stored: Stored) -> None:
        """Undo `export`. It comes from a user's snapshot: raise ValueError if anything is amiss."""
