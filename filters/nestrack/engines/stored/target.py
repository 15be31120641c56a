"""One target's state and its recent past, to and from their stored form."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from nestrack.algorithms.base import Belief
from nestrack.control.adjustment import Adjustment
from nestrack.control.history import History, Segment
from nestrack.control.lag import LagRow, LagState
from nestrack.control.layout import Layout
from nestrack.control.stepping import FilterState, Reading
from nestrack.control.target import Stepped, Target, TargetState
from nestrack.control.timeline import Leap, Span, keep_params
from nestrack.engines.base import Stored
from nestrack.engines.stored import schema
from nestrack.engines.stored.controllers import export_controllers, restore_controllers
from nestrack.engines.stored.format_2 import target_from_format_2
from nestrack.engines.stored.records import export_records, restore_records
from nestrack.kernels.core.arrays import Reals
from nestrack.kernels.rows import target_record as at
from nestrack.settings import Settings

# The Python objects of a state with controllers, and those of a belief.
_STATE_BYTES, _BELIEF_BYTES, _COLUMN_BYTES = 2500, 500, 64


@dataclass(slots=True)
class Tracked:
    """All that is one target's own. The members of a fleet each have one."""

    now: TargetState
    spans: list[Span[TargetState]]
    leap: Leap[TargetState] | None

    @property
    def fits_a_record(self) -> bool:
        """Whether a record and a bank are all of it."""
        return not (self.spans or self.leap or self.now.stepped or self.now.lag)

    def _all_spans(self) -> list[Span[TargetState]]:
        return [*self.spans, *(self.leap.spans if self.leap else ())]

    def _states(self) -> Iterator[TargetState]:
        earlier = [
            *(x.start for x in self._all_spans()),
            *([self.leap.before] if self.leap else ()),
        ]
        return iter({id(state): state for state in (self.now, *earlier)}.values())

    def adjust(self, adjustment: Adjustment, takes_late_rows: bool) -> None:
        """Carry it over to changed settings."""
        replaced, *_ = [adjustment.apply(state) for state in self._states()]
        keep_params(self._all_spans(), replaced)
        for spans in () if takes_late_rows else (self.spans, self.leap.spans if self.leap else []):
            spans.clear()

    def size(self, row_bytes: int) -> int:
        """Return about how much memory it takes."""
        beliefs, total = set[Belief | None](), row_bytes * sum(x.count for x in self._all_spans())
        for state in self._states():
            total += state.record.nbytes + (0 if state.bank is None else state.bank.nbytes)
            total += state.lag.size if state.lag else 0
            if stepped := state.stepped:
                segments, choice = stepped.history.segments, stepped.controllers.selection
                beliefs |= {
                    stepped.belief,
                    choice.on_trial if choice else None,
                    *stepped.controllers.trials,
                    *(x.start.belief for x in segments),
                }
                total += _STATE_BYTES + row_bytes * sum(len(x.readings) for x in segments)
        held = (x.nbytes + _BELIEF_BYTES + _COLUMN_BYTES * len(x.mean) for x in beliefs if x)
        return total + sum(held)


class _Writer:
    def __init__(self) -> None:
        self.records: list[Reals] = []
        self.banks: list[Reals] = []
        self.others: list[Reals] = []
        self.beliefs: dict[Belief, int] = {}

    def belief(self, belief: Belief | None) -> int | None:
        return None if belief is None else self.beliefs.setdefault(belief, len(self.beliefs))

    def moment(self, state: FilterState) -> dict[str, Any]:
        carried = [x if x == x else None for x in state.carried.tolist()]
        return {"belief": self.belief(state.belief), "t": state.t, "carried": carried}

    def row(self, reading: Reading) -> dict[str, Any]:
        known = schema.Row.model_fields.items()
        row = {
            k: x for k, field in known if (x := getattr(reading, k)) != () and x != field.default
        }
        return row | {
            "values": {k: None if x == at.NULL else x for k, x in sorted(reading.values.items())}
        }

    def stepped(self, stepped: Stepped) -> dict[str, Any]:
        return {
            "belief": self.belief(stepped.belief),
            "segments": [
                {
                    "start": self.moment(x.start),
                    "rows": [*map(self.row, x.readings)],
                    "times": x.times,
                }
                for x in stepped.history.segments
            ],
            **export_controllers(stepped.controllers, self.belief),
        }

    def lag(self, lag: LagState) -> dict[str, Any]:
        rows = []
        for x in (*lag.earlier, *lag.rows):
            row = {"row": self.row(x.reading), "after": self.moment(x.after)}
            rows.append(row | {"is_gaussian": x.is_gaussian, "arrays": 2 + len(self.others)})
            self.others += [x.scalars, x.values]
        return {"rows": rows, "pivot": lag.pivot, "earlier": len(lag.earlier)}

    def state(self, state: TargetState) -> dict[str, Any]:
        self.records.append(state.record)
        self.banks += [] if state.bank is None else [state.bank]
        return {
            "record": len(self.records) - 1,
            "bank": None if state.bank is None else len(self.banks) - 1,
            "stepped": state.stepped and self.stepped(state.stepped),
            "lag": state.lag and self.lag(state.lag),
        }

    def spans(self, spans: list[Span[TargetState]]) -> list[dict[str, Any]]:
        return [{"start": self.state(x.start), "rows": [*map(self.row, x.readings)]} for x in spans]


def export_tracked(tracked: Tracked, layout: Layout) -> Stored:
    """Return it as `schema.Target` describes."""
    writer, leap = _Writer(), tracked.leap
    stored = {"now": writer.state(tracked.now), "spans": writer.spans(tracked.spans)}
    if leap:
        before, spans = writer.state(leap.before), writer.spans(leap.spans)
        stored["leap"] = {"before": before, "spans": spans, "indices": leap.indices}
    sections, records = export_records(layout, np.array(writer.records))
    banks = np.array(writer.banks).reshape(len(writer.banks), layout.bank_width)
    beliefs = map(layout.stepper.filter.export, writer.beliefs)
    return Stored(stored | {"sections": sections}, [[records, banks, *writer.others], *beliefs])


class _Reader:
    """Raises ValueError or LookupError at whatever no target could have left."""

    def __init__(
        self, target: Target, sections: schema.Sections, arrays: list[list[Reals]]
    ) -> None:
        self._target, self._stepper, self._arrays = target, target.stepper, arrays[0]
        self._records = restore_records(target.layout, sections, arrays[0][0])
        self._beliefs = [*map(target.stepper.filter.rebuild, arrays[1:])]
        if arrays[0][1].shape[1:] != (target.layout.bank_width,) and len(arrays[0][1]):
            raise ValueError("its rival explanations don't fit its model")
        if not all(np.isfinite(array).all() for array in arrays[0][1:]):
            raise ValueError("an array is not finite")

    def belief(self, number: int | None) -> Belief | None:
        return None if number is None else self._beliefs[number]

    def moment(self, stored: schema.Moment) -> FilterState:
        carried, unstarted = np.array(stored.carried, float), self._stepper.unstarted
        if carried.shape != unstarted.carried.shape:
            raise ValueError("its held inputs don't fit its model")
        return FilterState(self.belief(stored.belief), stored.t, carried, unstarted.inputs)

    def row(self, stored: schema.Row) -> Reading:
        values = {name: at.NULL if x is None else x for name, x in stored.values.items()}
        own: dict[str, Any] = {
            "values": values,
            "widening": tuple(stored.widening),
            "levels": tuple(stored.levels),
        }
        shifts = not values.keys().isdisjoint(self._stepper.model.increments)
        reading = Reading(**dict(stored) | own, shifts=shifts)
        if not self._stepper.could_take(reading):
            raise ValueError("its recent rows don't fit its model")
        return reading

    def stepped(self, stored: schema.Stepped) -> Stepped:
        own = restore_controllers(stored, self._target.stepped, self.belief)
        segments = [
            Segment(self.moment(x.start), [*map(self.row, x.rows)], x.times)
            for x in stored.segments
        ]
        _check_order([x for segment in segments for x in segment.readings])
        if not all(segment.start.belief for segment in segments[1:]):
            raise ValueError("its recent rows don't fit its model")
        return Stepped(self.belief(stored.belief), History(segments), own)

    def lag(self, stored: schema.Lag) -> LagState:
        rows = [
            LagRow(
                self.row(x.row),
                self._arrays[x.arrays],
                self.moment(x.after),
                self._arrays[x.arrays + 1],
                x.is_gaussian,
            )
            for x in stored.rows
        ]
        earlier, rows = rows[: stored.earlier], rows[stored.earlier :]
        sampled = sum(not row.is_gaussian for row in rows)
        return LagState(rows, stored.pivot, sum(row.size for row in rows), sampled, earlier)

    def state(self, stored: schema.State) -> TargetState:
        state = TargetState(
            self._records[stored.record],
            None if stored.bank is None else self._arrays[1][stored.bank],
            self.stepped(stored.stepped) if stored.stepped else None,
            self.lag(stored.lag) if stored.lag else None,
        )
        self._target.check_state(state)
        return state

    def spans(self, stored: list[schema.Span]) -> list[Span[TargetState]]:
        spans = []
        for span in stored:
            start, readings = self.state(span.start), [*map(self.row, span.rows)]
            clock = start.record.item(at.CLOCK)
            spans.append(
                Span(start, -math.inf if math.isnan(clock) else clock, readings, [], len(readings))
            )
        _check_order([reading for span in spans for reading in span.readings])
        return spans


def _check_order(readings: list[Reading]) -> None:
    times = [reading.t for reading in readings]
    if times != sorted(times):
        raise ValueError("its recent rows are out of order")


def restore_tracked(stored: Stored, target: Target, settings: Settings) -> Tracked:
    """Undo `export_tracked`, for any format. The target is used for the checks, and is left in one
    of the states."""
    if "state" in stored.fields:
        stored = target_from_format_2(stored, target.layout, settings)
    own = schema.Target.model_validate(stored.fields)
    reader, leap = _Reader(target, own.sections, stored.arrays), None
    if own.leap:
        before = reader.state(own.leap.before)
        clock, pace = before.record[[at.CLOCK, at.PACE]].tolist()
        leap = Leap(before, clock, pace, reader.spans(own.leap.spans), own.leap.indices)
    return Tracked(reader.state(own.now), reader.spans(own.spans), leap)
