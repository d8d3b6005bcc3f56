import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from benchmarks.evaluations import KINDS, ours, rotation
from jaxstoch import functions as fn

KEY = jax.random.key(0)
PYCMA = {  # Median evaluations to 1e-8 of pycma 4.6.0.
    10: (1350, 4010, 3770, 2830, 5180),
    20: (2520, 12540, 8016, 7380, 17268),
}


def runs(f, start, opt=None, count=32, **options):
    stack = np.tile(start, (count, 1))
    return js.multistart(KEY, f, start, opt or js.CMAES(1), starts=stack, **options).runs


@pytest.mark.parametrize("n", [10, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_as_few_evaluations_as_pycma(n, x64):
    found = [ours(kind, n, 31) for kind in KINDS]
    assert np.all(np.array(found) <= 1.1 * np.array(PYCMA[n])), found


def skewed(x, condition, scale, offset, center):
    weights = condition ** jnp.linspace(0, 1, 10)
    return scale * jnp.sum(weights * (rotation(10) @ (x - center)) ** 2) + offset


def on_skewed(condition=1.0, scale=1.0, offset=0.0, center=0.0, **limits):
    return runs(skewed, np.ones(10), args=(condition, scale, offset, center), **limits)


def test_condition_1e10_in_float32():
    assert (on_skewed(1e10, target=1e-6, max_steps=1500).status == js.Status.TARGET).all()


@pytest.mark.slow
def test_stopping_ignores_the_scale_of_f_and_survives_an_offset():
    plain = on_skewed(1e3, center=2.0)
    assert plain.success.all()
    for scale in (2.0**-40, 2.0**40):
        np.testing.assert_array_equal(on_skewed(1e3, scale, center=2.0).evals, plain.evals)
    raised = on_skewed(1e3, offset=1000.0, center=2.0)
    assert raised.success.all() and (raised.value <= 1000.0005).all()


def test_hopeless_conditioning_is_no_success():
    assert (on_skewed(1e24).status == js.Status.STALLED).all()


def test_a_collapsed_factor_stops_the_run():
    opt = js.CMAES()
    state = opt.init(KEY, np.ones(2))
    collapsed = state.replace(method=state.method._replace(log_determinant=jnp.float32(-20)))
    assert opt.step(KEY, state, fn.sphere).status == js.Status.RUNNING
    assert opt.step(KEY, collapsed, fn.sphere).status == js.Status.STALLED


@pytest.mark.slow
def test_a_constant_stalls_and_different_scales_are_learned():
    def f(x, weight):
        return weight * ((x[0] - 1.234) ** 2 + (x[1] * 1e6 - 1.234) ** 2)

    assert (runs(f, np.zeros(2), args=(0.0,)).status == js.Status.STALLED).all()
    found = runs(f, np.zeros(2), args=(1.0,)).params * np.array([1, 1e6])
    np.testing.assert_allclose(found, 1.234, rtol=1e-4)


def test_faces_and_corners_cost_what_the_inside_does(x64):
    def f(x, center):
        return jnp.sum((x - center) ** 2 - jnp.minimum(center, 0) ** 2)

    def cost(outside):
        center = np.where(np.arange(10) < outside, -1.0, 0.3)
        found = runs(f, np.ones(10), js.CMAES(), args=(center,), lower=0, upper=2, target=1e-8)
        assert found.success.all()
        return np.median(found.evals)

    assert max(cost(3), cost(10)) < 1.15 * cost(0)


def test_the_cuda_program_has_no_custom_call_and_no_cpu_trick(on_an_accelerator):
    def run(key):
        return js.minimize(key, fn.sphere, np.ones(8), js.CMAES(population=200), lower=-1).value

    text = jax.export.export(jax.jit(run), platforms=["cuda"])(KEY).mlir_module()
    assert "dot_general" in text
    assert "stablehlo.custom_call" not in text and "inlineable" not in text
