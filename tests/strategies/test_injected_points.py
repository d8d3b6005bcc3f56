"""Injection beside mirrored sampling, two-point adaptation, bounds, noise and constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY, N = jax.random.key(0), 10
GOAL = np.linspace(0, 1, N, dtype=np.float32)  # Its ends lie on the bounds.


def loss(x):
    return js.functions.ellipsoid(x - GOAL, 100)


@jax.jit
def distances(opt, points, keys):
    """From the minimum at each step; without `points`, of an ordinary run."""

    def step(state, key):
        candidates, state = opt.ask(key, state, inject=points)
        state = opt.tell(state, jax.vmap(loss)(candidates))
        return state, jnp.linalg.norm(state.params - GOAL)

    return jax.lax.scan(step, opt.init(KEY, jnp.full(N, 0.9), lower=0, upper=1), keys)[1]


VARIANTS = {
    "active": js.CMAES(),
    "mirrored": js.CMAES(mirrored=True),
    "two-point": js.SepCMAES(step_size_rule="two_point"),
    "both": js.ExactCMAES(mirrored=True, step_size_rule="two_point"),
}


@pytest.mark.slow
@pytest.mark.parametrize("opt", VARIANTS.values(), ids=VARIANTS)
def test_the_pace_with_a_good_and_a_bad_point(opt):
    def steps(point):
        runs = [distances(opt, point, keys) for keys in jax.random.split(KEY, (7, 600))]
        return np.median([np.append(np.flatnonzero(run < 1e-3), 600)[0] for run in runs])

    alone = steps(None)
    assert steps(GOAL) < alone / 2
    assert steps(np.float32(GOAL < 0.5)) < 1.6 * alone < 600


@pytest.mark.slow
def test_a_far_point_moves_the_mean_no_more_than_a_long_sample():
    opt = js.CMAES(sigma=0.1)
    candidates, state = opt.ask(KEY, opt.init(KEY, np.zeros(N)), inject=np.full(N, 1e12))
    state = opt.tell(state, np.arange(len(candidates)))
    assert np.linalg.norm(state.params) < 0.1 * (N**0.5 + 2)
    assert np.all(state.method.spread < 0.3)


@pytest.mark.slow
def test_a_grid_skips_no_point_for_an_injected_one():
    opt = js.GridSearch(resolution=4, population=3)
    state, seen = opt.init(KEY, np.zeros(1), lower=0, upper=3), []
    for _ in range(2):
        candidates, state = opt.ask(KEY, state, inject=np.array([0.5]))
        state = opt.tell(state, candidates[:, 0])
        seen.extend(candidates[:, 0])
    np.testing.assert_allclose(seen, [0.5, 0, 1, 0.5, 2, 3], atol=1e-6)


@pytest.mark.slow
def test_a_family_takes_points_and_opens_up_again():
    family = js.Family(
        start=lambda x, step: jnp.full_like(x, 0.5),
        sample=lambda key, p, count: jax.random.bernoulli(key, p, (count, len(p))),
        fit=lambda elites: elites.mean(axis=0),
    )
    opt = js.CEM(family=family)
    state = opt.init(KEY, np.zeros(30))
    for key in jax.random.split(KEY, 30):
        candidates, state = opt.ask(key, state, inject=np.ones(30))
        state = opt.tell(state, -np.sum(candidates, axis=1))
    np.testing.assert_array_equal(state.params, 1)
    flipped = opt.warm_start(state, move=lambda x: 1 - x)
    np.testing.assert_allclose(np.mean(opt.ask(KEY, flipped)[0]), 0.25, atol=0.03)


@pytest.mark.slow
def test_under_constraints():
    opt, goal = js.CMAES(), np.float32([0.5, 0.5])

    def step(state, key):
        x, state = opt.ask(key, state, inject=np.float32([30, -9]))
        return opt.tell(state, jnp.sum(x**2, 1), inequality=1 - x.sum(1, keepdims=True)), x[0]

    first = opt.init(KEY, np.zeros(2), inequality=1)
    state, injected = jax.lax.scan(step, first, jax.random.split(KEY, 1500))
    assert np.all(injected == np.float32([30, -9]))
    np.testing.assert_allclose(state.best_params, goal, atol=1e-2)
