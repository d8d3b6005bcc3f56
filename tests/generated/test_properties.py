"""On generated problems a success is a minimum, and a plain problem ends in success.

For a longer run, set the number of problems for each test: `PROBLEMS=20000 pytest tests/generated`.
"""

import os

import jax
import numpy as np
import pytest

import jaxstoch as js
from tests.contract.conftest import MAIN
from tests.contract.subjects import subjects
from tests.generated.problems import generate, is_minimum, solve

SUBJECTS = {name: traits for name, traits in subjects().items() if traits.converges}


def assert_properties(optimizer, n, dtype, count):
    problems = [generate(seed, n, dtype) for seed in range(int(os.environ.get("PROBLEMS", count)))]
    with jax.enable_x64(dtype == np.float64):
        points, statuses = solve(optimizer, problems)
    successes = statuses == js.Status.CONVERGED
    minima = np.array([is_minimum(*pair) for pair in zip(points, problems, strict=True)])
    plain = np.array([problem.is_plain for problem in problems])
    assert np.flatnonzero(successes & ~minima).tolist() == [], "these seeds have a false success"
    assert np.flatnonzero(plain & ~successes).tolist() == [], "these seeds have a false failure"


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name in MAIN else pytest.mark.slow) for name in SUBJECTS],
)
def test_in_float32(name):
    traits = SUBJECTS[name]
    assert_properties(
        traits.make(), 1 if traits.n == 1 else 3, np.float32, 200 if name in MAIN else 40
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", MAIN)
def test_in_float64(name):
    assert_properties(SUBJECTS[name].make(), 6, np.float64, 100)
