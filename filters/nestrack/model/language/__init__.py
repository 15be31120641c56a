"""The model language: from a model's text to one checked expression graph."""
