"""SPSA, and the two things that it tunes: the guided proposal and the model's parameters."""
