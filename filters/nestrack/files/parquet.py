"""Read and write Parquet, through pyarrow, a batch of rows at a time."""

import io
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from itertools import chain, islice
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from nestrack.errors import NestrackError
from nestrack.files.base import Record, Remarks
from nestrack.files.jsonl import flat_record
from nestrack.files.writing import distinct

MAGIC = b"PAR1\x15"
_CELLS_AT_ONCE = 250_000
_LARGEST_GROUP = 2**30  # Bytes of a row group, unpacked.


def need_pyarrow() -> None:
    if find_spec("pyarrow") is None:
        raise NestrackError("Parquet needs an extra: pip install 'nestrack[parquet]'")


def read_parquet(stream: IO[bytes], start: bytes, remarks: Remarks) -> Iterator[Record]:
    """Yield a record for each row. `start` has been read from the stream already."""
    need_pyarrow()
    import pyarrow
    from pyarrow import parquet

    with ExitStack() as stack:
        if not (hasattr(stream, "seekable") and stream.seekable()):  # The index is at the end.
            spool = stack.enter_context(SpooledTemporaryFile(16 << 20))
            spool.write(start)
            shutil.copyfileobj(stream, spool)
            stream = spool
        try:
            yield from _records(parquet.ParquetFile(stream), remarks)
        except (pyarrow.ArrowException, OSError, OverflowError, ValueError) as error:
            if isinstance(error, NestrackError):
                raise
            raise remarks.error(f"this Parquet can't be read: {str(error)[:200]}") from None


def _records(file: Any, remarks: Remarks) -> Iterator[Record]:
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    if any(group.total_byte_size > _LARGEST_GROUP for group in groups):
        raise remarks.error("a row group is over 1 GiB; write the file with smaller ones")
    schema = file.schema_arrow
    is_nested = any(field.type.num_fields for field in schema)
    # pandas stores an index that has no name under this one, and last.
    order = sorted(range(len(schema)), key=lambda at: not schema[at].name.startswith("__index_"))
    header = tuple("" if (x := schema[at].name).startswith("__index_") else x for at in order)
    number = 0
    for batch in file.iter_batches(min(4096, 1 + _CELLS_AT_ONCE // (1 + len(header)))):
        for cells in zip(*(_cells(batch.column(at)) for at in order), strict=True):
            number += 1
            if is_nested:
                yield flat_record(number, dict(zip(header, cells, strict=True)))
            else:
                yield Record(number, header, cells)


def _cells(column: Any) -> list[Any]:
    import pyarrow

    kind = column.type
    if getattr(kind, "unit", None) == "ns":  # Python's times stop at microseconds.
        if pyarrow.types.is_timestamp(kind):
            kind = pyarrow.timestamp("us", kind.tz)
        else:
            kind = (pyarrow.duration if pyarrow.types.is_duration(kind) else pyarrow.time64)("us")
        column = column.cast(kind, safe=False)
    return list(column.to_pylist())


def table_as_parquet(
    header: Sequence[str], lines: Iterable[Sequence[Any]], kinds: Sequence[type] | None = None
) -> Iterator[bytes]:
    """Return the pieces of a file. `kinds` are each column's: str, int or float.

    Without them, a column is text if one of the first lines has text in it, and else numbers.
    """
    need_pyarrow()
    return _written(distinct(header), iter(lines), kinds)


def _written(
    header: list[str], lines: Iterator[Sequence[Any]], kinds: Sequence[type] | None
) -> Iterator[bytes]:
    import pyarrow
    from pyarrow import parquet

    size = 1 + _CELLS_AT_ONCE // len(header)
    batches = iter(lambda: list(zip(*islice(lines, size), strict=True)), [])
    first = next(batches, [() for _ in header])
    kinds = kinds or [_kind(name, column) for name, column in zip(header, first, strict=True)]
    types = {str: pyarrow.string(), int: pyarrow.int64(), float: pyarrow.float64()}
    schema = pyarrow.schema(zip(header, map(types.get, kinds), strict=True))
    sink = _Sink()
    with parquet.ParquetWriter(sink, schema) as writer:
        for batch in chain([first], batches):
            columns = [
                [None if cell is None else kind(cell) for cell in column]
                for kind, column in zip(kinds, batch, strict=True)
            ]
            writer.write_table(pyarrow.table(columns, schema=schema))
            yield sink.take()
    yield sink.take()


def _kind(name: str, cells: Sequence[Any]) -> type:
    found = set(map(type, cells)) - {type(None)}
    if str in found or (not found and name in ("key", "label", "sensor", "fault", "truth_id")):
        return str
    return int if found == {int} and name in ("index", "event", "scan") else float


class _Sink(io.RawIOBase):
    """A file that hands on what is written to it."""

    def __init__(self) -> None:
        self._held: list[bytes] = []
        self._size = 0

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._held.append(bytes(data))
        self._size += len(self._held[-1])
        return len(self._held[-1])

    def tell(self) -> int:
        return self._size

    def take(self) -> bytes:
        held, self._held = self._held, []
        return b"".join(held)
