"""Equinox and Flax NNX models as `params`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstoch as js
from jaxstoch.problem import frameworks

eqx, nnx = pytest.importorskip("equinox"), pytest.importorskip("flax.nnx", exc_type=ImportError)

KEY = jax.random.key(0)
X = np.linspace(-1, 1, 16, dtype=np.float32)[:, None]
Y = X**2


def mlp(key=KEY):
    return eqx.nn.Sequential([eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=key), eqx.nn.Dropout(0.01)])


def mlp_loss(model):
    return jnp.mean((jax.vmap(lambda x: model(x, key=KEY))(X) - Y) ** 2)


class Net(nnx.Module):
    def __init__(self, seed=0):
        rngs = nnx.Rngs(seed)
        self.first, self.norm = nnx.Linear(1, 4, rngs=rngs), nnx.BatchNorm(4, rngs=rngs)
        self.drop, self.last = nnx.Dropout(0.1, rngs=rngs), nnx.Linear(4, 1, rngs=rngs)

    def __call__(self, x):
        return self.last(self.drop(jnp.tanh(self.norm(self.first(x)))))


def net_loss(model):
    return jnp.mean((model(X) - Y) ** 2)


CASES = pytest.mark.parametrize(
    ("make", "loss", "size", "vmap", "grad"),
    [
        (mlp, mlp_loss, 13, eqx.filter_vmap, eqx.filter_value_and_grad),
        (Net, net_loss, 21, nnx.vmap, nnx.value_and_grad),
    ],
    ids=["equinox", "nnx"],
)


@CASES
def test_a_model_is_minimized_as_it_is(make, loss, size, vmap, grad, compilations):
    result = js.minimize(KEY, loss, make(), js.LBFGS(), max_steps=100)
    assert result.x.size == size and result.value < loss(make()) / 10
    for model in (result.params, result.params, result.state.best_params):
        assert type(model) is type(make())
        np.testing.assert_allclose(loss(model), result.value, 1e-3)
    assert len(repr(result).splitlines()) == 5
    other = make(jax.random.key(1))
    compilations.clear()
    js.minimize(KEY, loss, other, js.LBFGS(), max_steps=2)
    assert not compilations


@pytest.mark.slow
@CASES
def test_candidates_suit_the_frameworks_own_transforms(make, loss, size, vmap, grad):
    opt = js.SGD(optax.adamw(0.01, mask=lambda p: jax.tree.map(lambda a: a.ndim > 1, p)))
    state = opt.init(KEY, make(), lower=-9, upper=jax.tree.map(lambda _: 9, make()))
    candidates, asked = opt.ask(KEY, state)
    told = opt.tell(asked, *vmap(grad(loss))(candidates))
    np.testing.assert_allclose(told.best_value, loss(make()), 1e-5)
    np.testing.assert_allclose(told.method.grad, opt.step(KEY, state, loss).method.grad, atol=1e-5)


@pytest.mark.slow
@CASES
def test_under_jit_and_vmap(make, loss, size, vmap, grad):
    def fit(key):
        return js.minimize(key, loss, make(key), js.OpenES(transform=optax.adam(0.01)), max_steps=5)

    results = jax.jit(jax.vmap(fit))(jax.random.split(KEY))
    np.testing.assert_allclose(vmap(loss)(results.params), results.value, 1e-4)
    np.testing.assert_allclose(loss(results[1].params), results.value[1], 1e-4)


@pytest.mark.slow
@CASES
def test_as_a_host_objective(make, loss, size, vmap, grad):
    opt, f = js.RandomSearch(population=2), js.Objective(loss, host=True)
    for step in (opt.step, jax.jit(opt.step, static_argnums=2)):
        state = step(KEY, opt.init(KEY, make()), f)
        np.testing.assert_allclose(loss(state.best_params), state.best_value, 1e-5)


def test_frozen_layers_and_running_statistics_stay():
    net = Net()
    net.first = js.Fixed(net.first)
    frozen = eqx.tree_at(lambda m: m.layers[0].layers[0], mlp(), replace_fn=js.Fixed)
    norm = eqx.nn.make_with_state(eqx.nn.BatchNorm)(2, "batch", mode="batch")
    state = js.RandomSearch().init(KEY, (net, frozen, norm))
    assert state.x.size == 13 + 5 + 4
    net, frozen, norm = state.replace(x=state.x + 1).params
    np.testing.assert_array_equal(net.first.kernel[...], Net().first.kernel[...])
    np.testing.assert_array_equal(net.norm.var[...], 1)
    assert net(X).shape == X.shape and isinstance(norm[1], eqx.nn.State) and mlp_loss(frozen) > 0


def test_shared_variables_stay_shared():
    net = Net()
    net.first.bias = net.norm.bias
    state = js.RandomSearch().init(KEY, net)
    found = state.params
    assert state.x.size == 17 and found.first.bias is found.norm.bias


class Masked(nnx.Module):
    def __init__(self):
        self.weight, self.mask = nnx.Param(jnp.ones(2)), jnp.array([1.0, 0.5])
        self.order, self.offset = np.array([1, 0]), nnx.data(js.Fixed(jnp.zeros(2)))


def masked_loss(model):
    return jnp.sum((model.weight * model.mask + model.offset - 2)[model.order.astype(int)] ** 2)


def test_only_the_params_of_an_nnx_module_are_searched():
    opt = js.GradientDescent()
    assert opt.init(KEY, (nnx.state(Masked()), 1.0)).x.size == 3
    candidates, state = opt.ask(KEY, opt.init(KEY, Masked()))
    state = opt.tell(state, *nnx.vmap(nnx.value_and_grad(masked_loss))(candidates))
    assert state.x.size == 2 and state.best_value == 3.25
    np.testing.assert_array_equal(state.replace(x=state.x + 1).params.mask, [1, 0.5])


@pytest.mark.filterwarnings("ignore:.*holds integers")
def test_a_run_that_searched_plain_arrays_goes_on_as_it_began(tmp_path, monkeypatch):
    def run(steps):
        return js.minimize(KEY, masked_loss, Masked(), opt, max_steps=steps, checkpoint=path)

    opt, path = js.RandomSearch(), tmp_path / "run.npz"
    with monkeypatch.context() as released:
        released.setattr(frameworks, "within_nnx", lambda tree: [False] * tree.num_leaves)
        js.save(tmp_path / "state.npz", run(1).state)
    for file in (path, tmp_path / "state.npz"):
        state = js.load(file, like=opt.init(KEY, Masked()))
        assert masked_loss(state.best_params) == pytest.approx(state.best_value)
    resumed = run(2)
    assert resumed.x.size == 6 and resumed.steps == 2


def test_parameters_that_a_pytree_does_not_show_are_refused():
    class Hidden(nnx.Module, pytree=False):
        def __init__(self):
            self.weight = nnx.Param(jnp.ones(2))

    for part in (Hidden(), jax.new_ref(jnp.ones(2))):
        with pytest.raises(TypeError, match="pytree=False|mutable array"):
            js.RandomSearch().init(KEY, (part, 1.0))
