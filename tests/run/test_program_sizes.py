"""The main programs cannot grow unseen. The first call takes time in proportion to their size.

Each cap is about a tenth above the size on the version of JAX that makes it largest. Before raising
one, see what the growth costs by `python -m benchmarks.first_answer`.
"""

import jax
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.functions import rosenbrock

KEY, X = jax.random.key(0), np.zeros(5, np.float32)
FIT = js.Objective(lambda x: x**2 - 1, residuals=True)
BALL = {"inequality": lambda x: x @ x - 1, "lower": -2}

# The objective, the optimizer, other arguments, and the caps with and without the check.
CALLS = {
    "BFGS": (rosenbrock, js.BFGS(), {}, 2350, 1025),
    "LBFGS": (rosenbrock, js.LBFGS(), {}, 2350, 1025),
    "LevenbergMarquardt": (FIT, js.LevenbergMarquardt(), {}, 3000, 1725),
    "SQP": (rosenbrock, js.SQP(), BALL, 4150, 2200),
    "CMAES": (rosenbrock, js.CMAES(), {}, 2750, 1375),
    "NelderMead": (rosenbrock, js.NelderMead(), {}, 3550, 950),
    "default": (rosenbrock, None, {"max_evals": 2000}, 9800, 8000),
}


def equations(jaxpr):
    """All that compute something, with those in the bodies of calls, loops and branches."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        bodies = [p for p in jax.tree.leaves(list(equation.params.values())) if hasattr(p, "eqns")]
        yield from (each for body in bodies for each in equations(body)) if bodies else [equation]


def program(f, optimizer, **options):
    solve = jax.make_jaxpr(lambda key, x: js.minimize(key, f, x, optimizer, **options))
    return list(equations(solve(KEY, X)))


@pytest.mark.parametrize("name", CALLS)
def test_a_call_stays_within_its_cap(name):
    f, optimizer, options, *caps = CALLS[name]
    for check, cap in zip((True, False), caps, strict=True):
        assert len(program(f, optimizer, check=check, **options)) <= cap


@pytest.mark.parametrize(
    ("optimizer", "check", "copies"),
    [(js.BFGS(), False, 1), (js.BFGS(), True, 2), (js.CMAES(), False, 3), (js.CMAES(), True, 4)],
)
def test_the_objective_stands_once_for_each_phase(optimizer, check, copies):
    found = program(lambda x: jax.numpy.arctan(x @ x), optimizer, check=check)
    assert sum(equation.primitive.name == "atan" for equation in found) == copies
