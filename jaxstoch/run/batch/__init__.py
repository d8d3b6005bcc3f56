"""Many runs at once, as pure functions."""
