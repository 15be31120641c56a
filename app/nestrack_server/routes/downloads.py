"""Answer with a file: CSV, GeoJSON, GPX or Parquet.

CSV is streamed. The others are made in temporary files first, so that no thread waits for a client.
"""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterator, Mapping, Sequence
from contextlib import aclosing
from typing import Any, NamedTuple

import orjson
from fastapi import Request, Response

from nestrack_server.common.wire import dumps
from nestrack_server.live.summary import Summary
from nestrack_server.routes.common import file_response, new_spool, service_of, temporary_space
from nestrack_server.routes.pages import csv_response


class Names(NamedTuple):
    """What a file's writer needs to know of the estimates in it."""

    states: Sequence[str]
    outputs: Sequence[str] = ()
    levels: Sequence[float] = ()

    @classmethod
    def of(cls, summary: Summary) -> "Names":
        return cls(summary.all_states, summary.all_outputs, summary.quantiles)


async def estimates_response(
    request: Request,
    name: str,
    format: str,
    estimates: AsyncGenerator[Mapping[str, Any], None],
    names: Any,
    latest: bool = False,
) -> Response:
    """Return estimates with these `Names` as GeoJSON, GPX or Parquet."""
    from nestrack.files.exports import export

    def write(items: Iterator[Any]) -> Iterator[bytes]:
        return export(format, items, names, names.levels, latest)

    return await _file_response(request, name, format, estimates, write)


async def table_response(
    request: Request, name: str, format: str, lines: AsyncGenerator[Sequence[Any], None]
) -> Response:
    """Return a header and lines as CSV or Parquet."""
    from nestrack.files.parquet import table_as_parquet

    if format == "csv":
        return csv_response(name, lines)
    header = await anext(lines)
    return await _file_response(request, name, format, lines, lambda x: table_as_parquet(header, x))


async def _file_response(
    request: Request,
    name: str,
    format: str,
    items: AsyncGenerator[Any, None],
    write: Callable[[Iterator[Any]], Iterator[bytes]],
) -> Response:
    from nestrack.files.exports import MEDIA_TYPES

    count, file = 0, new_spool()
    with temporary_space(), new_spool() as spool:
        async with aclosing(items):
            pieces = write(map(orjson.loads, spool))  # It refuses now, and reads later.
            async for item in items:
                spool.write(dumps(item) + b"\n")
                if (count := count + 1) % 256 == 0:
                    await asyncio.sleep(0)
        spool.seek(0)
        await service_of(request).pools.heavy.exhaust(map(file.write, pieces))
    headers = {"Content-Disposition": f'attachment; filename="{name}.{format}"'}
    return file_response(file, MEDIA_TYPES[format], headers)
