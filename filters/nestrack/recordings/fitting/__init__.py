"""Fit a model's parameters to a recording, by maximum likelihood."""
