"""Defaults, options and wrong settings of all the strategies."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstoch as js

KEY = jax.random.key(0)
CENTER = np.array([1, -2, 3.5, 0.3, -4], np.float32)
START = CENTER + np.array([1.5, -1.5, -1.2, 1, 1.3], np.float32)

GAUSSIAN = js.Family(
    start=lambda x, step: (x, step),
    sample=lambda key, p, count: (
        p[0][None] + p[1][None] * jax.random.normal(key, (count, len(p[0])), p[0].dtype)
    ),
    fit=lambda elites: (elites.mean(axis=0), elites.std(axis=0)),
)

DEFAULTS = [
    *((cls(), 1e-4) for cls in (js.ExactCMAES, js.SepCMAES, js.CSAES, js.OnePlusOneES)),
    *((cls(), 1e-4) for cls in (js.CEM, js.XNES, js.SNES)),
    (js.NES(), 1e-2),
    (js.OpenES(), 1e-2),
    (js.RandomSearch(), 0.9 * float(np.sum((START - CENTER) ** 2))),
]
OPTIONS = [
    (js.ExactCMAES(mirrored=True, step_size_rule="two_point", rank_mu_rate=0), 1e-4),
    (js.CMAES(mirrored=True, population=7), 1e-4),
    (js.SepCMAES(mirrored=True, population=7), 1e-4),
    (js.CSAES(step_size_rule="two_point"), 1e-4),
    (js.OnePlusOneES(mirrored=True), 1e-4),
    (js.CEM(family="diagonal", components=2), 1e-4),
    (js.CEM(family=GAUSSIAN), 1e-4),
    (js.NES(transform=optax.sgd(1e-3), ranked=False), 1e-1),
    (
        js.OpenES(
            sigma=0.1, population=15, transform=optax.adam(optax.cosine_decay_schedule(1, 500))
        ),
        1e-2,
    ),
]


def names(value):
    return getattr(value, "name", "")


def bowl(x):
    """NaN in part of the box, and unbeatable outside it."""
    value = jnp.where(x[0] < -3, jnp.nan, jnp.sum((x - CENTER) ** 2))
    return jnp.where(jnp.all(jnp.abs(x) <= 5), value, -jnp.inf)


@pytest.mark.parametrize(("opt", "goal"), DEFAULTS + OPTIONS, ids=names)
@pytest.mark.slow
def test_solves_a_shifted_sphere(opt, goal):
    for seed in range(5):
        key = jax.random.key(seed)
        result = js.minimize(key, bowl, START, opt, lower=-5, upper=5, max_evals=20_000)
        assert 0 <= result.value < goal
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result.state))


@pytest.mark.parametrize("opt", [*(opt for opt, _ in OPTIONS), js.CEM(components=2)], ids=names)
def test_options_keep_float32_under_strict_promotion(opt, x64):
    def states():
        state = opt.init(KEY, START, lower=-5.0)
        return state, opt.step(KEY, state, js.functions.sphere)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        before, after = jax.eval_shape(states)
    assert [a.dtype for a in jax.tree.leaves(before)] == [a.dtype for a in jax.tree.leaves(after)]
    assert np.float64 not in {leaf.dtype.type for leaf in jax.tree.leaves(after)}


@pytest.mark.parametrize(
    ("words", "make"),
    [
        ("step_size_rule must be one of", lambda: js.CSAES(step_size_rule="tpa")),
        (
            "population must be at least 4",
            lambda: js.CSAES(population=2, step_size_rule="two_point"),
        ),
        ("mirrored must be True or False", lambda: js.SepCMAES(mirrored=1)),
        (
            "rank_mu_rate must be at most 1",
            lambda: js.ExactCMAES(rank_one_rate=0.6, rank_mu_rate=0.6),
        ),
        ("damping belongs to", lambda: js.ExactCMAES(step_size_rule="two_point", damping=1)),
        ("elites must be less than", lambda: js.CEM(population=10, elites=10)),
        ("family must be", lambda: js.CEM(family="normal")),
        ("smoothing must be less than 1", lambda: js.CEM(smoothing=1)),
        ("positive definite", lambda: js.CEM(covariance=[[1, 2], [2, 1]])),
        ("Give only one", lambda: js.CEM(sigma=1, covariance=[1, 1])),
        ("a row for each", lambda: js.CEM(covariance=[1, 1]).init(KEY, START)),
        ("transform must be an optax transform", lambda: js.OpenES(transform=optax.adam)),
        ("learning_rate must be left out", lambda: js.NES(learning_rate=1, transform=optax.sgd(1))),
        ("population must be a number, got None", lambda: js.MPPI(population=None)),
        ("learning_rate must be a number, got None", lambda: js.SNES(learning_rate=None)),
        ("needs a transform", lambda: js.NES(ranked=False)),
    ],
)
def test_wrong_settings(words, make):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


@pytest.mark.parametrize("cls", [js.CMAES, js.ExactCMAES])
def test_alpha_cov_scales_the_change_of_the_covariance(cls):
    def correlation(alpha_cov):
        opt, key = cls(1.0, alpha_cov=alpha_cov), jax.random.key(0)
        state = opt.step(key, opt.init(key, np.zeros(20)), lambda x: x[0] + x[1])
        factor = opt.covariance_factor(state.method, state.space)
        covariance = factor @ factor.T
        return np.linalg.norm(np.triu(covariance, 1)) / np.trace(covariance)

    assert correlation(0.5) / correlation(2) == pytest.approx(0.25, rel=0.05)
    with pytest.raises(ValueError, match="alpha_cov"):
        cls(alpha_cov=0)


def test_the_rule_on_the_squared_length_converges_as_fast():
    def evals(rule):
        call = jax.random.key(0), js.functions.sphere, np.ones(20), js.CSAES(step_size_rule=rule)
        return int(js.minimize(*call, target=1e-9).evals)

    squared, plain = evals("squared_length"), evals("cumulative")
    assert squared != plain and squared == pytest.approx(plain, rel=0.2)
