"""Streams that break their model, as real ones do."""
