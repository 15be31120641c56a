"""Rival explanations for the rows whose step is taken in Python, and rescues for particles."""
