"""Every call sees the objective as it is now, and new values compile nothing."""

import dataclasses
import functools
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.core import jaxprs, xla
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import as_objective, prepare

KEY, X, OPT = jax.random.key(0), np.zeros(2, np.float32), js.RandomSearch(population=4)
LAYOUT, HERE = Layout.of(X), sys.modules[__name__]
SHIFT = 1.0


def traced(f, args=()):
    return prepare(as_objective(f, args), LAYOUT, 4)


_at_zero = jax.jit(lambda f: f.traced(X, None, f.args, f.options, f.held, None)[0])


def value(f, args=()):
    return float(_at_zero(traced(f, args)))


def reads_global(x):
    return x[0] + SHIFT


class Model:
    shared = 1.0

    def __init__(self):
        self.shift, self.state = jnp.float32(1), None

    def loss(self, x):
        return x[0] + self.shift

    @property
    def indirect(self):
        return self.shared

    def __call__(self, x):
        return x[0] + self.indirect


@dataclasses.dataclass(slots=True)
class Slotted:
    shift: float = 1.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer:
    weights: np.ndarray

    def __call__(self, x):
        return x[0] + jax.tree.leaves(self)[0][0]


def changes(patch, folder):
    """Functions that are 1 at zero, each with a change that makes it 2."""
    model, other, slotted, cell = Model(), Model(), Slotted(), 1.0
    array, wide, strided = np.ones(2, np.float32), np.ones(2), np.ones((2, 4))[:, ::2]
    nested, items, module = {"a": [{"b": 1}]}, [1.0], types.ModuleType("settings")
    module.shift, plain, layer = 1.0, types.SimpleNamespace(shift=1.0), Layer(np.ones(1))
    name, file, mapped = "shift", folder / "shift.txt", jax.vmap(reads_global)
    file.write_text("1")

    def rebind():
        nonlocal cell
        cell = 2.0

    def set_global():
        patch.setattr(HERE, "SHIFT", 2.0)

    def set_attribute(owner, name="shift"):
        return lambda: patch.setattr(owner, name, 2.0)

    return {
        "global": (reads_global, set_global),
        "helper": (lambda x: 1 * reads_global(x), set_global),
        "transformed helper": (lambda x: mapped(x[None])[0], set_global),
        "partial": (functools.partial(lambda g, x: g(x), reads_global), set_global),
        "closure": (lambda x: x[0] + cell, rebind),
        "branch": (lambda x: x[0] + (1 if cell < 2 else 2), rebind),
        "method": (model.loss, set_attribute(model)),
        "class attribute": (model, set_attribute(Model, "shared")),
        "hidden class attribute": (model, set_attribute(model, "shared")),
        "replaced method": (
            lambda x: other.loss(x),
            lambda: patch.setattr(Model, "loss", lambda self, x: x[0] + 2),
        ),
        "slot": (lambda x: x[0] + slotted.shift, set_attribute(slotted)),
        "getattr": (lambda x: x[0] + getattr(plain, name), set_attribute(plain)),
        "module": (lambda x: x[0] + module.shift, set_attribute(module)),
        "array in place": (lambda x: (x + array)[0], lambda: array.fill(2)),
        "float64 in place": (lambda x: (x + wide)[0], lambda: wide.fill(2)),
        "view in place": (lambda x: x[0] + strided.mean(), lambda: strided.base.fill(2)),
        "pytree": (layer, lambda: layer.weights.fill(2)),
        "dict": (lambda x: x[0] + nested["a"][0]["b"], lambda: nested["a"][0].update(b=2)),
        "list": (lambda x: x[0] + sum(items), lambda: items.append(1.0)),
        "file": (lambda x: x[0] + np.loadtxt(str(file)), lambda: file.write_text("2")),
    }


KINDS = [
    *("global", "helper", "transformed helper", "partial", "closure", "branch", "method"),
    *("class attribute", "hidden class attribute", "replaced method", "slot", "getattr", "module"),
    *("array in place", "float64 in place", "view in place", "pytree", "dict", "list", "file"),
]


@pytest.mark.parametrize("kind", KINDS)
def test_a_change_counts_and_only_a_change_is_traced(kind, monkeypatch, tmp_path):
    f, change = changes(monkeypatch, tmp_path)[kind]
    assert value(f) == 1
    assert (traced(f).traced is traced(f).traced) == (kind != "file")
    change()
    assert value(f) == 2


def test_a_loop_of_steps_sees_each_change():
    model, state = Model(), OPT.init(KEY, X, lower=0, upper=0)
    for model.shift in (3.0, 3.0, 2.0, 1.0):
        state = OPT.step(KEY, state, model.loss)
        assert state.best_value == model.shift


def test_a_large_array_changed_in_place():
    data = np.ones((100, 100)).T

    def f(x):
        return x[0] + data.max()

    assert value(f) == 1 and traced(f).traced is traced(f).traced
    data[99, 98] = 2
    assert value(f) == 2


def test_an_activation_of_jax_needs_no_second_trace():
    f = functools.partial(lambda activation, x: activation(x[0]), jax.nn.relu)
    assert traced(f).traced is traced(f).traced


def test_a_random_generator_is_read_again():
    rng = np.random.default_rng(0)
    for f in (lambda x: x[0] + rng.random(), lambda x: x[0] + np.random.rand()):
        assert value(f) != value(f)


def test_an_object_among_the_args_counts_too():
    model = Model()

    def f(x, model):
        return model.loss(x)

    assert value(f, (model,)) == 1
    model.shift = 2.0
    assert value(f, (model,)) == 2


def test_an_attribute_that_is_not_read_may_change():
    model = Model()
    before = traced(model.loss).traced
    model.state = np.ones(3)
    assert traced(model.loss).traced is before


def test_a_jitted_function_keeps_the_rules_of_jax(monkeypatch):
    f = jax.jit(lambda x: reads_global(x))
    assert value(f) == 1
    monkeypatch.setattr(HERE, "SHIFT", 2.0)
    assert value(f) == 1


@pytest.mark.parametrize("kind", [float, np.float32, jnp.float32, np.atleast_1d, jnp.atleast_1d])
def test_new_values_share_a_program(kind):
    seen = []

    def make(shift):
        def f(x):
            jax.debug.callback(lambda x: seen.append(x), x)
            total = jax.lax.fori_loop(0, 2, lambda i, sum: sum + x[i], 0.0)
            return jnp.sum(jax.nn.relu(total + shift))

        return f

    one, two = (make(kind(shift)) for shift in (1.0, 2.0))
    assert traced(one).traced.program == traced(two).traced.program
    assert (value(one), value(two)) == (1, 2)


def test_callbacks_to_other_objects_do_not_share_a_program():
    def make(seen):
        return lambda x: jax.debug.callback(lambda x: seen.append(x), x) or x[0]

    lists = [], []
    for seen in lists:
        value(make(seen))
    jax.effects_barrier()
    assert [len(seen) for seen in lists] == [1, 1]


@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_a_custom_derivative_is_the_present_one(mode):
    slope = 1.0
    if mode == "jvp":
        g = jax.custom_jvp(lambda x: x)
        g.defjvp(lambda primals, tangents: (g(*primals), slope * tangents[0]))
    else:
        g = jax.custom_vjp(lambda x: x)
        g.defvjp(lambda x: (g(x), None), lambda _, cotangent: (slope * cotangent,))

    def f(x):
        return g(x)[0]

    grad = jax.jit(
        lambda f: jax.grad(lambda x: f.traced(x, None, (), f.options, (), None)[0])(X)[0]
    )
    assert grad(traced(f)) == 1
    assert traced(lambda x: f(x)).traced.program == traced(f).traced.program
    slope = 2.0
    assert grad(traced(f)) == 2


@pytest.mark.parametrize("tiled", [False, True])
def test_a_batched_objective_at_other_sizes(tiled):
    def make(shift):
        return lambda x: x[:, 0] + (np.tile(shift, len(x)) if tiled else shift)

    call = jax.jit(
        lambda objective: objective.traced(
            np.zeros((3, 2), np.float32), None, (), objective.options, (), None
        )[0]
    )
    fs = [js.Objective(make(np.full(1, shift)), batched=True) for shift in (1.0, 2.0)]
    programs = [traced(f).traced.program for f in fs]
    assert [call(traced(f))[0] for f in [*fs[::-1], *fs]] == [2, 1, 1, 2]
    assert programs[0] == programs[1]


@pytest.mark.slow
def test_whole_runs_and_their_constraints(compilations):
    def run(shift, least):
        f, g = lambda x: jnp.sum((x - shift) ** 2), lambda x: least - x[0]
        return js.minimize(KEY, f, X, js.BFGS(), inequality=g).params

    np.testing.assert_allclose(run(np.ones(2), 2.0), [2, 1], atol=1e-3)
    compilations.clear()
    np.testing.assert_allclose(run(np.full(2, 3.0), 5.0), [5, 3], atol=1e-3)
    assert not compilations


def test_a_new_host_function_compiles_nothing(compilations):
    state = OPT.init(KEY, X)
    for shift in (1.0, 2.0):
        compilations.clear()
        f = js.Objective(lambda x, shift=shift: shift, host=True)
        assert OPT.step(KEY, state, f).best_value == shift
    assert not compilations


@pytest.mark.slow
def test_closed_over_tracers_do_not_leak():
    def best(shift):
        return OPT.step(KEY, OPT.init(KEY, X), lambda x: 0 * x[0] + shift).best_value

    with jax.checking_leaks():
        assert jax.jit(jax.vmap(best))(jnp.array([1.0, 2.0])).tolist() == [1, 2]


def test_products_have_full_precision_unless_the_user_chose():
    def text():
        f, g = lambda x: (np.eye(2) @ x)[0], lambda x: np.ones((3, 2)) @ x
        run = jax.jit(lambda: js.minimize(KEY, f, X, js.SGD(), inequality=g).value)
        rows = run.lower().as_text().splitlines()
        return [row for row in rows if "dot_general" in row]

    assert any("HIGHEST" in row for row in text())
    assert not any("DEFAULT" in row for row in text())
    with jax.default_matmul_precision("bfloat16"):
        assert "HIGHEST" not in str(traced(lambda x: x @ x).traced.program.trace.jaxpr)


@pytest.mark.parametrize(("backend", "precision"), [("cpu", "default"), ("gpu", "highest")])
def test_from_python_products_are_plain_only_with_no_accelerator(backend, precision, monkeypatch):
    monkeypatch.setattr(xla, "on_cpu", lambda: True)
    monkeypatch.setattr(xla, "_default_platform", lambda: backend)
    seen = []

    def f(x):
        seen.append(jax.config.jax_default_matmul_precision)
        return x @ x

    js.minimize(KEY, f, X, js.SGD(), max_steps=1, check=False)
    assert set(seen) == {precision}


def test_where_jaxprs_cannot_be_read_a_change_compiles_again(monkeypatch):
    assert jaxprs.reads_jaxprs()
    monkeypatch.setattr(xla, "find", lambda module, name: None)
    assert value(reads_global) == 1
    assert traced(reads_global).traced is traced(reads_global).traced
    monkeypatch.setattr(HERE, "SHIFT", 2.0)
    assert value(reads_global) == 2
