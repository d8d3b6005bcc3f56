"""Derivatives through `step` under other transformations, beside an unrolled optax loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstoch as js
from jaxstoch.core import jaxprs
from jaxstoch.core.linalg import matrix_function
from jaxstoch.core.stepping.step_derivatives import with_finite_slopes

KEY, STEPS = jax.random.key(0), 5
INPUTS = np.float32(0.1), np.float32([0.3, 0.6]), np.float32([1.3, -0.7])


def loss(x, center):
    return jnp.sum(jnp.cosh(x - center)) + x[0] * x[1] / 4


def stepped(opt, start, center, f=loss, wrap=lambda step: step):
    step = wrap(lambda state, key: (opt.step(key, state, f, (center,)), None))
    return jax.lax.scan(step, opt.init(KEY, start), jax.random.split(KEY, STEPS))[0]


def ours(rate, start, center, **options):
    return jnp.sum(stepped(js.SGD(optax.adam(rate)), start, center, **options).params ** 2)


def unrolled(rate, x, center):
    transform = optax.adam(rate)

    def step(carry, _):
        updates, state = transform.update(jax.grad(loss)(carry[0], center), carry[1])
        return (carry[0] + updates, state), None

    return jnp.sum(jax.lax.scan(step, (x, transform.init(x)), length=STEPS)[0][0] ** 2)


def assert_agree(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-4)


TRANSFORMATIONS = {
    "forward": lambda f: jax.jacfwd(f, (0, 1, 2)),
    "second order": lambda f: jax.hessian(f, (0, 2)),
    "twice reverse": lambda f: jax.grad(lambda *a: jnp.sum(jax.grad(f, 1)(*a) ** 2), (0, 2)),
    "vmap": lambda f: lambda r, *a: jax.vmap(lambda r: f(r, *a))(jnp.stack([r, 2 * r])),
    "vmap of grad": lambda f: lambda r, *a: jax.vmap(lambda r: jax.grad(f)(r, *a))(r[None]),
}


def test_sgd_is_exact_also_in_a_rate_that_its_transform_closes_over():
    assert_agree(*(jax.grad(f, (0, 1, 2))(*INPUTS) for f in (ours, unrolled)))


@pytest.mark.slow
@pytest.mark.parametrize("transformed", TRANSFORMATIONS.values(), ids=TRANSFORMATIONS)
def test_other_transformations(transformed):
    assert_agree(*(jax.jit(transformed(f))(*INPUTS) for f in (ours, unrolled)))


@pytest.mark.slow
def test_a_checkpointed_step_and_a_custom_rule():
    custom = jax.custom_vjp(loss)
    custom.defvjp(lambda *a: (loss(*a), a), lambda a, ct: jax.vjp(loss, *a)[1](ct))
    found = jax.grad(lambda *a: ours(*a, f=custom, wrap=jax.checkpoint), (0, 1, 2))(*INPUTS)
    assert_agree(found, jax.grad(unrolled, (0, 1, 2))(*INPUTS))


@pytest.mark.slow
def test_a_parameter_with_no_effect_leaves_adam_finite():
    def f(x, center):
        return (x[0] - center[0]) ** 2

    slopes = jax.grad(lambda *a: ours(*a, f=f), (0, 1, 2))(*INPUTS)
    assert all(np.isfinite(slope).all() for slope in slopes)
    np.testing.assert_allclose(slopes[1][1], 2 * INPUTS[1][1])


@pytest.mark.slow
def test_ranks_hide_the_data_from_the_estimate_but_not_from_the_value():
    def run(center):
        state = stepped(js.CMAES(), INPUTS[1], center)
        return (state.params, state.best_value), state.best_params

    (estimate, value), best = jax.jacfwd(run, has_aux=True)(INPUTS[2])
    np.testing.assert_array_equal(estimate, 0)
    assert_agree(value, jax.grad(loss, 1)(best, INPUTS[2]))


@pytest.mark.slow
def test_a_host_objective_beside_what_is_differentiated():
    f = js.Objective(lambda x: float(np.sum(x**2)), host=True)

    def run(factor):
        opt = js.CMAES()
        return factor * opt.step(KEY, opt.init(KEY, INPUTS[1]), f).best_value

    value, slope = jax.jit(jax.value_and_grad(run))(2.0)
    assert value == 2 * slope > 0


def discarding(x):
    return jnp.sum(jnp.where(x > 0, jnp.sqrt(x) + 1 / x, x))


def test_only_slopes_are_mended():
    guarded, x = jax.jit(with_finite_slopes(discarding)), jnp.array([-1.0, 0.0, 4.0])
    assert np.isnan(jax.grad(discarding)(x)[:2]).all()
    np.testing.assert_allclose(jax.grad(guarded)(x), [1, 1, 1 / 4 - 1 / 16])
    assert np.isnan(jax.vjp(guarded, x)[1](jnp.float32(np.nan))[0]).all()


def test_without_readable_jaxprs_the_derivative_is_the_plain_one(monkeypatch):
    monkeypatch.setattr(jaxprs, "reads_jaxprs", lambda: False)
    x = jnp.array([1.0, 4.0])
    assert_agree(jax.grad(with_finite_slopes(discarding))(x), jax.grad(discarding)(x))
    assert jaxprs.run_linear(lambda t: 2 * t, [1.0], None) == [2.0]


@pytest.mark.parametrize("diagonal", [(2.0, 2.0), (1.0, 3.0)])
def test_a_matrix_function_has_a_derivative_at_equal_eigenvalues(diagonal):
    given = (jnp.diag(jnp.array(diagonal)), INPUTS[1]), (jnp.array([[1, 2.0], [2, -3]]), INPUTS[2])
    found = jax.jvp(lambda a, b: matrix_function(lambda v: 1 / v, a, b)[0], *given)
    assert_agree(found, jax.jvp(jnp.linalg.solve, *given))
