"""Sets of points that a call returns."""
