"""Sweeps: a table of trials, which an optimizer fills one point at a time."""
