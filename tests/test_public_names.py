"""Every name that a release has documented still imports from where it did."""

import importlib

import pytest

RELEASED = {
    "nestrack": "Tracker simulate NestrackError ModelError RowError SettingsError SnapshotError",
    "nestrack.suitability": "check_model",
    "nestrack.model": "builtin_spec builtin_names ring ModelLimits",
    "nestrack.kernels": "set_threads warm_up",
    "nestrack_client": (
        "AsyncClient AsyncSession AuthError Client ConflictError InvalidError LimitError "
        "ModelError NestrackError NestrackWarning NotFoundError Reply RowError ServerError "
        "Session UnavailableError to_frame "
    ),
    "nestrack_server.cli": "main",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_import(module):
    found = importlib.import_module(module)
    assert [name for name in RELEASED[module].split() if not hasattr(found, name)] == []
