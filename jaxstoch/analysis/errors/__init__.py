"""The standard errors of a solution, from the derivatives of the objective there."""
