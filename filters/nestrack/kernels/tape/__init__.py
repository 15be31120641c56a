"""Run a model's tapes."""
