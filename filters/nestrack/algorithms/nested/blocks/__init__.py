"""A separate inner filter for each block of states that the outer ones leave independent."""
