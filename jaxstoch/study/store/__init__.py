"""What the jobs of a study share: its events in a journal, and the carries of a `Training`."""
