"""Filters whose outer particles each carry a cloud of inner ones."""
