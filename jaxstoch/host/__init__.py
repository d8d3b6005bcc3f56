"""The parts of a call that need Python: host objectives, progress, Ctrl-C and checkpoints."""
