"""The gate, and what is done when a filter loses its target."""
