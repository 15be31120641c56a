"""Several targets in clutter, seen through unlabelled detections."""
