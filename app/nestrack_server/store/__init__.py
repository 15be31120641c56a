"""Where sessions are kept. `interface` is the contract that every engine meets."""

from nestrack_server.store.interface import Batch, Header, Log, Position, Store

__all__ = ["Batch", "Header", "Log", "Position", "Store"]
