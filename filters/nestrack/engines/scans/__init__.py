"""The parts of a session that tracks several targets in clutter."""
