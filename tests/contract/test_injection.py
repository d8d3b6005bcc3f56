"""Points of the user's own in a batch: a good one helps, and a bad one does no harm."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.contract.problems import KEY, affordable, assert_finite, vector

CENTER, LOWER, UPPER = (3.0, -2.0), -50.0, 50.0


def has_population(opt):
    inner = getattr(opt, "inner", None)
    own = "population" in {field.name for field in dataclasses.fields(opt)}
    return own or (inner is not None and has_population(inner))


@pytest.fixture
def opt(traits):
    if not has_population(traits.make()):
        pytest.skip("has no population")
    return populous(traits)


def populous(traits):
    opt = traits.make()
    return opt if opt.batch(traits.n) > 1 else traits.make(population=4)


@functools.partial(jax.jit, static_argnums=1)
def begin(opt, n, key):
    return opt.init(key, jnp.zeros(n), lower=LOWER, upper=UPPER, scale=jnp.ones(n))


def search(opt, n, steps, point, seed=KEY):
    """The last state, and the distance of each estimate from the minimum."""
    state, center, errors = begin(opt, n, seed), vector(CENTER, n), []
    for key in np.asarray(jax.random.key_data(jax.random.split(seed, steps))):
        candidates, state = opt.ask(key, state, inject=point)
        state = opt.tell(state, np.sum((np.asarray(candidates) - center) ** 2, axis=1))
        errors.append(np.linalg.norm(np.asarray(state.x) - center))
    assert_finite(state)
    return state, np.array(errors)


def test_only_a_population_takes_points(traits):
    opt, x, point = traits.make(), vector(0, traits.n), vector(0.25, traits.n)
    if has_population(opt):
        opt = populous(traits)
        np.testing.assert_array_equal(opt.ask(KEY, opt.init(KEY, x), inject=point)[0][0], point)
    else:
        with pytest.raises(ValueError, match="inject needs a method with a population"):
            opt.ask(KEY, opt.init(KEY, x), inject=point)


@pytest.mark.slow
def test_a_point_is_clipped_and_comes_first(opt, traits):
    point = vector((7.0, 1e9), traits.n)
    candidates, _ = opt.ask(KEY, begin(opt, traits.n, KEY), inject=point)
    np.testing.assert_array_equal(candidates[0], np.minimum(point, UPPER))
    assert (
        len(candidates) == opt.batch(traits.n) == len(np.unique(candidates, axis=0)) + 2 * opt.noisy
    )


@pytest.mark.slow
def test_a_good_point_helps(opt, traits):
    center, keys = vector(CENTER, traits.n), jax.random.split(KEY, 10)
    helped, alone = (
        np.mean([search(opt, traits.n, 4, point, key)[1] for key in keys])
        for point in (center, vector(LOWER, traits.n))
    )
    assert helped < alone
    assert search(opt, traits.n, 1, center)[0].best_value == 0


@pytest.mark.slow
@pytest.mark.parametrize("point", [(-1e9, 1e9), (0.0, 0.0)], ids=["far", "the start"])
def test_a_bad_point_at_every_step_does_no_harm(opt, traits, point):
    steps = affordable(opt, traits.n, 6000) // min(opt.batch(traits.n), 30)
    _, errors = search(opt, traits.n, steps, vector(point, traits.n))
    # The box is 25 times as wide as that for which the accuracy is given.
    assert errors[-1] < 25 * traits.accuracy


@pytest.mark.slow
def test_strict_promotion_with_x64_on(opt, traits, x64):
    def step():
        state = opt.init(KEY, np.ones(traits.n, np.float32), lower=-2.0)
        candidates, asked = opt.ask(KEY, state, inject=np.zeros((2, traits.n)))
        return state, opt.tell(asked, candidates[:, 0])

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        before, after = jax.eval_shape(step)
    assert jax.tree.leaves(before) == jax.tree.leaves(after)
