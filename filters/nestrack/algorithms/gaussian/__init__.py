"""Filters that keep one Gaussian or a sum of them, and take any smooth model by sigma points."""
