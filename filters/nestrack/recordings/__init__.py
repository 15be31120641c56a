"""Whole recordings: scores against the truth, and the HTML report."""
