"""Move, weigh and resample particles: in one cloud, in groups, or in blocks."""
