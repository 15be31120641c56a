"""Filters that solve the linear, Gaussian part of a model exactly."""
