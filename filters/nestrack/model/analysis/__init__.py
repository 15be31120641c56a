"""What a model's graph says: dependencies, linearity, splits and proposals."""
