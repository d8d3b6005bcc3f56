"""Checkpoint files: their format, the migrations from earlier ones, and whose they are."""
