"""Take a whole frame of rows in one call, up to any that needs a controller."""
