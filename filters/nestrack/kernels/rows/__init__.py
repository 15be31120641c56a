"""One row for one target: its record, the rules for a row, and the loop that applies them."""
