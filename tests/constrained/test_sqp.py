"""What is `SQP`'s own. The problems share their shapes, and so one compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.core.evaluations import Duals
from jaxstoch.core.status import first_of

KEY = jax.random.key(0)


def distance(x):
    return jnp.sum((x - np.float32([2, 1, 1])) ** 2)


def sphere(x):
    return x @ x - 1


# Each gives the objective, two equalities and two inequalities.
PROBLEMS = {
    "sphere": lambda x: (distance(x), sphere(x), 0, x[1] - 0.25, -x[0] - 5),
    "redundant": lambda x: (distance(x), sphere(x), -3 * sphere(x), x[1] - 0.25, 2 * x[1] - 0.5),
    # The tangent planes of these spheres are parallel all along the first axis.
    "two_spheres": lambda x: (-x.sum(), x @ x - 9, x @ x - 2 * x[0] - 8, -1, -1),
    "maratos": lambda x: (100 * sphere(x) - x[0], sphere(x), 0, -1, -1),
    "vertex": lambda x: (-x.sum(), x[0] - x[1], 0, x[0] + x[2] - 3, 3 * x[1] + x[2] / 2 - 4),
    "apart": lambda x: (distance(x), 0, 0, sphere(x), 3 - x[0]),
    "ridge": lambda x: (-(x[0] ** 2) - 2 * x[1] ** 2, sphere(x), x[2], -1, -1),
    "ball": lambda x: (distance(x), 0, 0, jnp.linalg.norm(x) - 1, -1),
    "unbounded": lambda x: (-x[0], x[0] - x[1], 0, -1, -1),
}
ON_SPHERE = np.array([2 * 0.1875**0.5, 0.25, 0.1875**0.5])


def outputs(x, kind, units, factors):
    branches = [lambda x, fn=fn: jnp.array(fn(x), x.dtype) for fn in PROBLEMS.values()]
    return factors * jax.lax.switch(kind, branches, x / units)


def objective(x, *args):
    return outputs(x, *args)[0]


CONSTRAINTS = {
    "equality": lambda x, kind, units, factors: outputs(x, kind, units, factors)[1:3],
    "inequality": lambda x, kind, units, factors: outputs(x, kind, units, factors)[3:],
}


def solve(name, start, opt=None, units=1, factors=1, lower=-np.inf):
    units, factors = np.resize(np.float32(units), 3), np.resize(np.float32(factors), 5)
    args = np.int32(list(PROBLEMS).index(name)), units, factors
    if not isinstance(start, js.State):
        start = jnp.asarray(start, jnp.float32) * units
    settings = {"args": args, "lower": np.float32(lower) * units, **CONSTRAINTS}
    return js.minimize(KEY, objective, start, opt or js.SQP(), **settings)


def assert_solved(result, expected, units=1, most=40):
    assert result.status == js.Status.CONVERGED and result.evals <= most, result
    np.testing.assert_allclose(result.params / np.float32(units), expected, atol=1e-3)


def test_the_point_and_its_multipliers():
    result = solve("sphere", [3, -2, 1])
    assert_solved(result, ON_SPHERE)
    pull = 2 / ON_SPHERE[0] - 1
    np.testing.assert_allclose(result.multipliers["equality"], [pull, 0], rtol=1e-3)
    np.testing.assert_allclose(result.multipliers["inequality"], [1.5 - pull / 2, 0], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "start", "expected"),
    [
        ("redundant", [3, -2, 1], ON_SPHERE),
        ("sphere", [0, 0, 0], ON_SPHERE),  # The equality has no slope there.
        ("ball", [0, 0, 0], np.array([2, 1, 1]) / 6**0.5),  # That of the inequality is NaN.
        ("maratos", [0.6, 0.8, 0], [1, 0, 0]),
        ("vertex", [0, 0, 0], [1, 1, 2]),
    ],
)
@pytest.mark.slow
def test_awkward_constraints(name, start, expected):
    assert_solved(solve(name, start, lower=0 if name == "vertex" else -np.inf), expected)


def test_linearizations_that_conflict():
    assert_solved(solve("two_spheres", [5, 0, 0]), [0.5, 4.375**0.5, 4.375**0.5], most=150)


def test_units_change_nothing():
    units, factors = [1e-9, 1e6, 1], np.array([1e12, 1e2, 1, 1e8, 1e-6])
    plain = solve("sphere", [3, -2, 1])
    result = solve("sphere", [3, -2, 1], units=units, factors=factors)
    assert_solved(result, ON_SPHERE, units, most=plain.evals + 10)
    scaled = result.multipliers["inequality"][0] * factors[3] / factors[0]
    np.testing.assert_allclose(scaled, plain.multipliers["inequality"][0], rtol=1e-2)


def test_problems_with_no_answer_say_so():
    result = solve("apart", [0, 1, 1])
    assert result.status == js.Status.INFEASIBLE and result.evals < 300
    assert solve("unbounded", [1, 1, 1]).status == js.Status.DIVERGED


def test_a_maximum_along_the_constraints_is_left():
    result = solve("ridge", [1, 0, 0])
    assert result.success and result.value == pytest.approx(-2, abs=1e-3)


@pytest.mark.slow
def test_a_warm_start_saves_evaluations():
    cold = solve("sphere", [3, -2, 1])
    warm = solve("sphere", cold.state, units=1.01)
    assert_solved(warm, ON_SPHERE, 1.01, most=cold.evals - 3)


@pytest.mark.slow
def test_differences_serve_as_slopes():
    assert_solved(solve("sphere", [3, -2, 1], js.FiniteDifference(js.SQP())), ON_SPHERE, most=200)


@pytest.mark.slow
def test_a_batch_of_problems_and_their_derivatives(x64):
    def nearest(goal):
        def f(x):
            return jnp.sum((x - goal) ** 2)

        result = js.minimize(KEY, f, jnp.ones(3), js.SQP(), inequality=sphere, lower=0)
        return result.params[0], result.success

    def projection(goal):
        goal = jnp.maximum(goal, 0)
        return goal[0] / jnp.maximum(jnp.linalg.norm(goal), 1)

    goals = np.random.default_rng(0).uniform([0.1, -1, -1], 1, (100, 3))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        (found, success), slopes = jax.vmap(jax.value_and_grad(nearest, has_aux=True))(goals)
    assert success.all()
    np.testing.assert_allclose(found, jax.vmap(projection)(goals), atol=1e-6)
    np.testing.assert_allclose(slopes, jax.vmap(jax.grad(projection))(goals), atol=1e-5)


class Boastful(js.Optimizer):
    """Claims convergence wherever it starts, with the same multiplier for every constraint."""

    multiplier: float = 0.0
    derivatives = 1
    asks_start = handles_constraints = True

    def batch(self, n):
        return 1

    def start(self, key, x, space):
        return x, jnp.full(4, self.multiplier, x.dtype) * np.float32([1, 0, 1, 0])

    def propose(self, key, method, space):
        return method[0][None], None

    def update(self, method, draft, told, space):
        return method, first_of((True, js.Status.CONVERGED))

    def estimate(self, method, space):
        return method[0]

    def duals(self, method):
        return Duals(method[1], jnp.full_like(method[1], 10))


@pytest.mark.slow
@pytest.mark.parametrize("multiplier", [0.0, 1.0, 30.0])
@pytest.mark.parametrize(
    "start",
    [[0.6, 0.25, 0.5775**0.5], [0.8, 0, 0.6], ON_SPHERE * [-1, 1, -1]],
    ids=["on both constraints", "off the inequality", "the highest on both"],
)
def test_no_multiplier_makes_a_minimum_of_another_point(start, multiplier):
    result = solve("sphere", start, Boastful(multiplier))
    assert not result.success or np.allclose(result.params, ON_SPHERE, atol=1e-2), result
