"""Send observations to a Nestrack server and get estimates back, exactly once.

For example::

    with Client("http://127.0.0.1:8000") as client:
        session = client.create_session("growth")
        print(session.update(t=0, y=3.2).mean)
"""

from nestrack_client._async import AsyncClient, AsyncSession
from nestrack_client._replies import Reply, to_frame
from nestrack_client._sync import Client, Session
from nestrack_client.errors import (
    AuthError,
    ConflictError,
    InvalidError,
    LimitError,
    ModelError,
    NestrackError,
    NestrackWarning,
    NotFoundError,
    RowError,
    ServerError,
    UnavailableError,
)

__all__ = [
    "AsyncClient",
    "AsyncSession",
    "AuthError",
    "Client",
    "ConflictError",
    "InvalidError",
    "LimitError",
    "ModelError",
    "NestrackError",
    "NestrackWarning",
    "NotFoundError",
    "Reply",
    "RowError",
    "ServerError",
    "Session",
    "UnavailableError",
    "to_frame",
]
