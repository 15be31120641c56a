"""Several targets in clutter: gating, association and the tracks."""
