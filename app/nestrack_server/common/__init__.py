"""What every part of the server uses: errors, options, limits, metrics and JSON."""
