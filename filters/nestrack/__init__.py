"""Track a state-space model, written as equations, through a stream of noisy observations."""

from nestrack.errors import ModelError, NestrackError, RowError, SettingsError, SnapshotError

__all__ = ["ModelError", "NestrackError", "RowError", "SettingsError", "SnapshotError"]
