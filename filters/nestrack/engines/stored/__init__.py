"""What snapshots hold of targets and fleets, and how older formats are read."""
