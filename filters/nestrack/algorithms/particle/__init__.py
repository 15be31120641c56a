"""Filters that keep one weighted cloud of full states."""
