"""From expressions to tapes, which one precompiled kernel runs for every model."""
