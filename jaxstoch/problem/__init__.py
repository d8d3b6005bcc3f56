"""What the user stated: the parameters, their bounds, the objective and the constraints."""
