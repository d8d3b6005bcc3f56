"""Models of Flax NNX and Equinox, as the carry of a `Training` and as `aux`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstoch as js
from tests.study.problems import KEY, SOBOL, SPACE

# Flax uses private parts of JAX, and so may not import with the newest.
nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

X = np.ones(2, np.float32)


class Tied(nnx.Module):
    def __init__(self):
        self.first = self.second = nnx.Param(jnp.ones(2))
        self.dropout = nnx.Dropout(0.5, rngs=nnx.Rngs(0))

    def __call__(self):
        return jnp.sum(self.first[...] + 2 * self.second[...])


def training(make):
    def init(key, p):
        model = Tied()
        return model, nnx.Optimizer(model, make(learning_rate=p["rate"]), wrt=nnx.Param)

    def advance(carry, p):
        model, optimizer = carry
        optimizer.update(model, nnx.grad(lambda model: model())(model))
        return carry, model()

    return js.Training(init, advance, rounds=2, min_rounds=2)


def network(p):
    mlp = eqx.nn.MLP(2, "scalar", 2, 1, p.get("activation", jnp.tanh), key=KEY)
    return eqx.nn.Sequential([mlp, eqx.nn.Dropout(0.0)])


def sweep(f, space=SPACE, **options):
    return js.sweep(KEY, f, space, SOBOL, **{"trials": 2} | options)


def test_tied_weights_stay_tied_and_a_rate_can_be_swept(tmp_path):
    f = training(optax.inject_hyperparams(optax.sgd))
    for _ in ("made", "read"):
        result = sweep(f, checkpoint=tmp_path / "s")
        model, _ = result.carry
        assert model.first is model.second
        np.testing.assert_allclose(model.first[...], 1 - 2 * 3 * result.params["rate"], atol=1e-6)


def test_a_rate_that_is_hidden_in_a_function_gets_the_cure():
    for run in (sweep, jax.jit(sweep, static_argnums=0)):
        with pytest.raises(TypeError, match="inject_hyperparams"):
            run(training(optax.sgd))


def test_advance_may_read_what_is_traced_around_the_sweep():
    def best(a):
        return sweep(js.Training(lambda key, p: a, lambda c, p: (c, c * a), rounds=1)).value

    assert jax.eval_shape(best, 2.0).shape == ()


def test_a_carry_may_hold_functions_and_settings():
    result = sweep(js.Training(lambda key, p: network(p), lambda m, p: (m, m(X)), rounds=1))
    assert result.carry(X) == pytest.approx(float(result.value), rel=1e-5)


class Activated(nnx.Module):
    def __init__(self, p):
        self.activation, self.scale = p["activation"], nnx.Param(jnp.ones(()))

    def __call__(self, x):
        return self.activation(self.scale[...] * x[0])


@pytest.mark.parametrize("model", [network, Activated])
def test_each_trial_keeps_its_own_model_as_aux(model, tmp_path):
    f = js.Objective(lambda p: (model(p)(X), model(p)), has_aux=True)
    space = {"activation": js.Choice([jnp.tanh, jnp.exp], static=True)}
    for _ in ("made", "read"):
        result = sweep(f, space, checkpoint=tmp_path / "s")
        for each in (result, *result.trials):
            assert each.aux(X) == pytest.approx(float(each.value), rel=1e-5)


@pytest.mark.parametrize("host", [False, True])
def test_an_nnx_model_as_aux_can_be_used(host):
    result = sweep(js.Objective(lambda p: (p["rate"], Tied()), has_aux=True, host=host))
    assert result.aux.first is result.aux.second and result.aux.dropout(X).shape == (2,)
    assert len(result.trials.to_pandas()) == 2


@pytest.mark.slow
def test_a_model_as_aux_under_a_trace_and_in_a_multistart():
    f = js.Objective(lambda p: (network(p)(X), network(p)), has_aux=True)
    runs = js.multistart(KEY, f, SPACE, js.RandomSearch(), starts=2, max_steps=1).runs
    for each in (runs[1], eqx.filter_jit(sweep)(f).trials[1]):
        assert each.aux(X) == pytest.approx(float(each.value), rel=1e-5)
