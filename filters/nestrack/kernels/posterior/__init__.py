"""What beliefs say beyond their moments: quantiles, innovations and smoothing."""
