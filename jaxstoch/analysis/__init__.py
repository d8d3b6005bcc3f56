"""After a run: diagnosis and plots."""
