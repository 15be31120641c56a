"""Everyday models with default settings, each beside the filter that an expert would pick."""
