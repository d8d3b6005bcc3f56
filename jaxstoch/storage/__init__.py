"""Checkpoint files: their format, and the migrations from earlier formats."""
