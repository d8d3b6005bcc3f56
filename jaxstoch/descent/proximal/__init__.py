"""The parts of `ProximalGradient`: its `fista` steps, their `metric`, and its `return_test`."""
