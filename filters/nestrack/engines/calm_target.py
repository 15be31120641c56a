"""One target's state, kept as a record while its rows are calm and as objects otherwise."""

import math
import pickle
from collections.abc import Mapping
from itertools import repeat

import numpy as np

from nestrack.control.calm import CalmRows
from nestrack.control.supervisor import ControlState, Supervisor
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.frames.calm import AWAY, CLOCK

_MISSING = repeat(math.nan)
_ONLY_MEMBER = np.zeros(1, np.int64)


class CalmTarget:
    """`supervisor` must not have taken a row. Reach it through `awake` from then on."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._packed = False
        """Whether the record is up to date."""
        self._ahead = False
        """Whether the supervisor is not."""
        gaussian = supervisor.gaussian
        self.rows = rows = CalmRows(supervisor, gaussian) if gaussian else None
        if rows:
            self._fresh = pickle.dumps(supervisor.export())  # A deep copy takes ten times as long.
            self._record = rows.blank[None].copy()
            self._row, self._out = np.empty((1, 1 + len(rows.names))), np.empty((1, rows.out_width))

    def awake(self) -> Supervisor:
        """Return the supervisor, up to date. The caller may change it."""
        if self._ahead and self.rows:
            self.rows.unpack(self._record[0], self._supervisor)
        self._packed = self._ahead = False
        return self._supervisor

    def current_rows(self) -> CalmRows | None:
        """Return the frame kernel, with the parameters that are in force."""
        if self.rows is None or self._supervisor.gaussian is None:
            return None
        self.rows.follow(self._supervisor)
        return self.rows

    @property
    def names(self) -> list[str] | None:
        """The values in a row of a table, if these settings allow one."""
        return self.rows.names if self.rows and self._supervisor.gaussian else None

    @property
    def seems_calm(self) -> bool:
        return self._packed or self._supervisor.is_calm()

    def settle(self, index: int) -> bool:
        """Bring the record up to date after row `index`; tell whether the target has one.

        It has none before its first row, whose reply may need a note.
        """
        supervisor = self._supervisor
        if not self._packed and supervisor.is_calm() and supervisor.now.belief:
            rows = self.current_rows()
            self._packed = rows is not None and rows.pack(supervisor, index, self._record[0])
        return self._packed

    def take(self, index: int, t: float | None, values: Mapping[str, float]) -> list[float] | None:
        """Return the estimate of row `index`, as `CalmRows.run` gives it, if the row is calm."""
        if not (self._packed or self.settle(index - 1)):
            return None
        rows = self.rows
        assert rows is not None
        self._row[0] = math.nan if t is None else t, *map(values.get, rows.names, _MISSING)
        if not rows.run(self._record, _ONLY_MEMBER, self._row, self._out):
            return None
        self._ahead = True
        estimate: list[float] = self._out.tolist()[0]
        return estimate

    def run(self, index: int, table: Reals, out: Reals) -> int:
        """Take the calm rows that begin a table, after row `index`; return how many there were."""
        if not (self.rows and self.settle(index)):
            return 0
        count = self.rows.run(self._record, np.zeros(len(table), np.int64), table, out)
        self._ahead |= count > 0
        return count

    def load(self, record: Reals) -> None:
        """Become the target that a record describes."""
        self._supervisor.restore(pickle.loads(self._fresh), None)
        self._record[0], self._packed, self._ahead = record, True, True
        self._record[0, AWAY] = 0
        self.current_rows()
        if math.isnan(record[CLOCK]):
            self.awake()

    def save(self, index: int, record: Reals) -> bool:
        """Write the target's whole state after row `index` in a record, if it fits one."""
        if not self.settle(index):
            return False
        if self._supervisor.selection:
            states: tuple[ControlState, ...] = self._supervisor.export(), pickle.loads(self._fresh)
            used, fresh = ((x.ordering, x.guidance, x.rejuvenation) for x in states)
            if used != fresh:
                return False
        record[:] = self._record[0]
        return True
