"""The multiple particle filter, with one small filter per block of states."""
