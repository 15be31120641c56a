"""The types of tuples among a kernel's arguments.

Numba takes microseconds to recognise a named tuple that comes from Python, and next to nothing for
a plain one. So a kernel that small filters call on every row takes plain tuples, and names them.
"""

from typing import Any

import numba


def named(kind: type, *fields: Any) -> Any:
    """Return the type of a named tuple whose fields have these types."""
    return numba.types.BaseTuple.from_types(fields, kind)


def plain(*fields: Any) -> Any:
    """Return the type of a plain tuple."""
    return numba.types.BaseTuple.from_types(fields)
