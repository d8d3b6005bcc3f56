"""The distinct minima of an objective: how to tell them apart, and how to find them all."""
