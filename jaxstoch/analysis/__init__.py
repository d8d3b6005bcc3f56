"""After a run: diagnosis, importance, standard errors and plots."""
