"""Reproduce the five papers that Nestrack implements."""
