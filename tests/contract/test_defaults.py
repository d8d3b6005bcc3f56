"""Default settings work."""

import jax
import numpy as np
import pytest

from tests.contract.problems import solve, vector


@pytest.mark.slow
def test_a_shifted_sphere_in_five_dimensions(opt, traits):
    n = 1 if traits.n == 1 else 5
    center, rng = vector((1.3, -0.4, 2.0, -1.7, 0.6), n), np.random.default_rng(0)
    for seed in range(5):
        start = center + rng.uniform(-3, 3, n)
        value = solve(
            opt, n, start, key=jax.random.key(seed), center=center, lower=-5, upper=5
        ).value
        assert value <= traits.accuracy_in_five < np.sum((start - center) ** 2) / 2
