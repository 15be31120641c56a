"""Scenes of many targets in clutter, and other trackers to compare with."""
