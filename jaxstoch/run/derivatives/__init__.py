"""Derivatives of a solution, from the conditions that hold there and not from the steps taken."""
