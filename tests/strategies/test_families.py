"""`NES` with a distribution of the user's."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstoch as js

KEY = jax.random.key(0)
BITS = js.Family(
    start=lambda x, step: jnp.zeros_like(x),
    sample=lambda key, logits, count: jax.random.bernoulli(
        key, jax.nn.sigmoid(logits), (count, len(logits))
    ),
    log_density=lambda logits, x: jnp.sum(x * logits - jax.nn.softplus(logits)),
)
GAUSSIAN = js.Family(
    start=lambda x, step: {"mean": x, "log_sigma": jnp.log(step)},
    sample=lambda key, p, count: (
        p["mean"] + jnp.exp(p["log_sigma"]) * jax.random.normal(key, (count, len(p["mean"])))
    ),
    log_density=lambda p, x: jax.scipy.stats.norm.logpdf(
        x, p["mean"], jnp.exp(p["log_sigma"])
    ).sum(),
)


def test_the_step_is_the_gradient_of_the_expected_value():
    """For f = ‖x‖², that value is ‖m‖² + Σσ²."""
    opt = js.NES(0.5, 40_000, transform=optax.sgd(1.0), ranked=False, family=GAUSSIAN)
    state = opt.init(KEY, np.float32([1, -2]))
    new = opt.step(KEY, state, js.functions.sphere).method.parameters
    steps = jax.tree.map(jnp.subtract, state.method.parameters, new)
    np.testing.assert_allclose(steps["mean"], [2, -4], atol=0.1)
    np.testing.assert_allclose(steps["log_sigma"], 0.5, atol=0.1)


def test_it_finds_a_string_of_bits():
    wanted = np.random.default_rng(0).integers(2, size=40)
    opt = js.NES(family=BITS)
    result = js.minimize(KEY, lambda x: jnp.abs(x - wanted).sum(), np.zeros(40), opt, target=0)
    assert result.success and result.evals < 5000

    points, state = opt.ask(KEY, opt.warm_start(result.state), inject=np.full(40, 0.5))
    state = opt.tell(state, np.where(points[:, 0] == 0.5, -1, np.nan))
    assert state.best_value == -1 and np.isfinite(state.method.parameters).all()


def test_a_family_must_suit_its_optimizer():
    with pytest.raises(ValueError, match="function fit for CEM"):
        js.CEM(family=BITS)
    with pytest.raises(ValueError, match="function log_density for NES"):
        js.NES(family=BITS._replace(log_density=None))
    with pytest.raises(TypeError, match="family must be a Family"):
        js.NES(family="full")
    opt = js.NES(family=BITS._replace(log_density=lambda logits, x: x * logits))
    with pytest.raises(ValueError, match="log_density must return a scalar"):
        opt.step(KEY, opt.init(KEY, np.zeros(3)), jnp.sum)


def test_a_family_unpacks_into_the_functions_that_it_was_given():
    start, sample, fit = family = js.Family(min, max, abs)
    assert (start, sample, fit) == (min, max, abs) and len(family) == 3
    assert [*family._replace(log_density=sum)] == [min, max, abs, sum]
