"""The check between a claim of convergence and `CONVERGED`, on fits as users write them."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxstoch as js
from jaxstoch.core.status import first_of
from jaxstoch.functions import ellipsoid, rosenbrock, sphere

KEY = jax.random.key(0)
TIMES = np.arange(4.0)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


class Boastful(js.Optimizer):
    """Claims convergence wherever it starts, so that all progress is the check's."""

    gradients: int = js.core.pytree.static(0)
    asks_start = asks_estimate = True

    @property
    def derivatives(self):
        return self.gradients

    def batch(self, n):
        return 1

    def start(self, key, x, space):
        return x

    def propose(self, key, method, space):
        return method[None], None

    def update(self, method, draft, told, space):
        return method, first_of((True, js.Status.CONVERGED))

    def estimate(self, method, space):
        return method


def rotation(n):
    return np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]


@pytest.mark.parametrize(("n", "gradients"), [(5, 0), (5, 1), slow(80, 1)])
def test_a_point_on_the_floor_of_a_slanted_valley_is_refuted(n, gradients):
    axes, weights = rotation(n), np.r_[1, np.full(n - 1, 1e6)]

    def valley(x):
        return jnp.sum(weights * (axes @ (x - 2)) ** 2)

    at_minimum = js.minimize(KEY, valley, np.full(n, 2.0), Boastful(gradients))
    assert at_minimum.success and at_minimum.steps == 1
    along = js.minimize(KEY, valley, 2 + 0.5 * axes[0], Boastful(gradients))
    assert along.steps > 1 and along.value < 0.25
    assert along.value < 1e-3 if along.success else n > 64


def graded_valley(x, matrix):
    return jnp.sum((matrix @ (x - 2)) ** 2) + 100


@pytest.mark.parametrize("optimizer", [js.GradientDescent(), slow(js.CoordinateDescent())])
def test_a_valley_of_many_parameters_whose_axes_all_differ_in_length(optimizer):
    matrix = np.geomspace(1, 200 if optimizer.derivatives else 30, 70)[:, None] * rotation(70)
    result = js.minimize(KEY, graded_valley, np.linspace(1, 4, 70), optimizer, args=(matrix,))
    assert result.success
    np.testing.assert_allclose(result.params, 2, rtol=5e-3)


@pytest.mark.parametrize("gradients", [0, 1])
def test_a_valley_that_leads_away_from_a_bound(gradients):
    """Along its own axis the first parameter is held by its bound, and the others are settled."""
    axes, weights = rotation(5), np.r_[1, np.full(4, 1e6)]
    start = 2 - 0.5 * np.sign(axes[0, 0]) * axes[0] + 1e-6 * np.eye(5)[0]
    lower = np.r_[start[0], np.full(4, -10)]
    f = js.Objective(lambda x: jnp.sum(weights * (axes @ (x - 2)) ** 2))
    assert js.minimize(KEY, f, start, Boastful(gradients), lower=lower).value < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [js.Powell(), slow(js.NelderMead()), slow(js.MADS())])
def test_least_absolute_deviations(optimizer):
    rng = np.random.default_rng(1)
    design, ones = rng.normal(size=(15, 3)), np.eye(15)
    y = design @ [1, 2, 3] + rng.normal(size=15)
    program = np.r_[0, 0, 0, np.ones(15)], np.block([[design, -ones], [-design, -ones]])
    least = scipy.optimize.linprog(*program, np.r_[y, -y], bounds=(None, None)).fun
    runs = js.multistart(
        KEY, lambda x: jnp.abs(design @ x - y).sum(), np.zeros(3), optimizer, starts=8
    ).runs
    assert runs.success.sum() >= 6
    np.testing.assert_allclose(runs.value[runs.success], least, rtol=1e-4)


@pytest.mark.parametrize("how", ["from Python", "under vmap", "multistart"])
def test_without_the_check_the_verdict_is_the_optimizer_s_own(how):
    def run(x, check):
        call = KEY, sphere, x, Boastful()
        if how == "multistart":
            return js.multistart(*call, starts=x[None], check=check)
        return js.minimize(*call, check=check)

    x = np.ones(2, np.float32)
    result = jax.vmap(lambda x: run(x, False))(x[None])[0] if how == "under vmap" else run(x, False)
    assert result.status == js.Status.CONVERGED and result.evals == 1 and result.value == 2
    with pytest.raises(TypeError, match="check must be True or False"):
        run(x, "no")


def test_a_run_that_was_not_checked_can_be_checked_from_its_file(tmp_path):
    call, path = (KEY, lambda x: sphere(x - 2), np.ones(2), Boastful()), tmp_path / "run.npz"
    assert js.minimize(*call, check=False, checkpoint=path).value == 2
    assert js.minimize(*call, checkpoint=path).value < 1e-3


def test_a_plateau_is_named():
    def f(p):
        return (p["a"] - 1) ** 2 + jnp.exp(-p["rate"]) + 1

    result = js.minimize(KEY, f, {"a": 1.0, "rate": 500.0}, Boastful())
    assert result.status == js.Status.STALLED
    assert "plateau" in result.message and "params['rate']" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("gradients", [0, 1])
def test_a_collapsed_factor_is_probed_at_its_own_size(gradients, x64):
    t = np.linspace(50, 125, 16)

    def misfit(p):
        """Meyer's thermistor model. Along its valley the factor falls by many decades."""
        return jnp.sum((p[0] * jnp.exp(p[1] / (t + p[2])) - 0.0056 * np.exp(6181 / (t + 345))) ** 2)

    optimizer = js.ConjugateGradient() if gradients else js.Powell()
    result = js.minimize(KEY, misfit, jnp.array([2, 4e5, 2.5e4]), optimizer)
    assert not result.success or result.value < 1e-6


@pytest.mark.slow
def test_an_infimum_at_infinity_is_no_minimum(x64):
    def f(p):
        return 1 + (p[0] / p[1] - 2) ** 2 + 1 / p[1] ** 2

    result = js.minimize(KEY, f, jnp.array([2e12, 1e12]), Boastful(), scale=1)
    assert result.status == js.Status.STALLED and "plateau" in result.message


def test_the_check_is_counted_and_keeps_to_the_budget_and_the_bounds(tmp_path):
    seen = []

    def f(x):
        seen.append(x)
        return float(np.sum((x - [1, 5]) ** 2))

    def run(**limit):
        seen.clear()
        host = js.Objective(f, host=True)
        return js.minimize(KEY, host, np.array([1.0, 2]), Boastful(), upper=2, **limit)

    whole = run()
    assert whole.success and whole.evals == len(seen) > 5 and np.max(seen) <= 2
    cut = run(max_evals=5, checkpoint=tmp_path / "run.npz")
    assert cut.status == js.Status.BUDGET and cut.evals == len(seen) == 5
    resumed = run(max_evals=1000, checkpoint=tmp_path / "run.npz")
    assert len(seen) == whole.evals - 5
    chex.assert_trees_all_equal(
        *((r.x, r.value, r.status, r.evals) for r in (resumed, whole)),
    )


@pytest.mark.slow
def test_traced_and_batched_runs_are_checked_alike():
    def run(x):
        return js.minimize(KEY, lambda x: jnp.abs(x[0] - x[1]) + sphere(x - 2), x, Boastful())

    starts = np.array([[2.0, 2], [1.9, 1.9], [0, 3]], np.float32)
    runs = jax.jit(jax.vmap(run))(starts)
    assert runs.success.all() and runs.steps[0] == 1
    np.testing.assert_allclose(runs.params, 2, atol=5e-3)
    assert run(starts[1]).steps > 1


@pytest.mark.parametrize("optimizer", [js.BFGS(), slow(js.LBFGS()), slow(js.ConjugateGradient())])
def test_a_parameter_in_small_units(optimizer):
    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * TIMES) - 2e-9 * np.exp(-TIMES / 2)) ** 2)

    result = js.minimize(KEY, misfit, jnp.array([1e-9, 1]), optimizer)
    assert result.success
    np.testing.assert_allclose(result.params, [2e-9, 0.5], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, js.TrustRegion(), js.NelderMead(), js.CMAES(1.0)])
def test_an_impedance_in_ohms_and_farads(optimizer, x64):
    omega = 2 * np.pi * np.geomspace(1e5, 1e9, 30)

    def impedance(p):
        return 1 / (1 / p[0] + 1j * omega * p[1])

    def misfit(p):
        return jnp.sum(jnp.abs(impedance(p) / impedance([4700, 2.2e-12]) - 1) ** 2)

    for seed in range(20):
        start = jnp.array([3000, 1e-12])
        result = js.minimize(jax.random.key(seed), misfit, start, optimizer, lower=0)
        if result.success or optimizer is None:
            np.testing.assert_allclose(result.params, [4700, 2.2e-12], rtol=1e-4)


@pytest.mark.slow
def test_many_ill_scaled_fits():
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 50)

    def model(p):
        return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t)

    def misfit(p, y):
        return jnp.sum((model(p) - y) ** 2)

    true = rng.uniform([500, 1, 20, 0.05], [2000, 3, 200, 0.3], (2000, 4))
    data = jax.vmap(model)(true) + rng.normal(size=(2000, 50))
    start = jnp.array([1000, 2, 100, 0.1])
    runs = jax.vmap(lambda y: js.minimize(KEY, misfit, start, js.BFGS(), args=(y,)))(data)
    assert (runs.value <= jax.vmap(misfit)(true, data)).all()
    assert runs.success.mean() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [js.BFGS(), js.LBFGS(), js.NelderMead(), js.CMAES(), None])
def test_the_verdict_is_on_the_point_that_is_returned(optimizer):
    for seed in range(8):
        result = js.minimize(
            jax.random.key(seed),
            lambda x: x[0] + 2 * x[1],
            jnp.zeros(2),
            optimizer,
            inequality=lambda x: 1 / (x[0] * x[1]) - 1,
            lower=0,
        )
        assert result.success
        np.testing.assert_allclose(result.value, 8**0.5, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [js.CMAES(), js.BFGS(), js.TrustRegion(), None])
def test_the_largest_float_for_no_bound(optimizer, x64):
    box = {"lower": -1e300, "upper": 1e300}
    result = js.minimize(KEY, lambda x: sphere(x - 3), jnp.ones(2), optimizer, **box)
    assert result.success
    np.testing.assert_allclose(result.params, 3, rtol=1e-6)


def test_restarts_do_not_begin_all_over_a_far_box():
    call = KEY, rosenbrock, jnp.ones(2), js.CMAES()
    runs = js.multistart(*call, starts=16, lower=[-1e20, -50], upper=[1e20, 50], max_steps=1).runs
    assert np.abs(runs.start_x).max(axis=0).tolist() == pytest.approx([3, 45], rel=0.6)


def test_integers_that_rounding_would_merge():
    def run(high, best):
        n = js.Integer(1, high, log=True)
        return js.minimize(KEY, lambda n: jnp.abs(n - best), n, js.CMAES())

    with pytest.raises(ValueError, match="float64"):
        run(5_000_000, 1_500_001)
    result = run(1_000_000, 900_001)
    assert result.success and result.params == 900_001


def test_a_run_that_never_beats_its_start_names_sigma():
    result = js.minimize(KEY, ellipsoid, jnp.full(30, 1e-3), js.SNES(10.0), max_steps=3)
    assert "smaller sigma" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, js.SNES()])
def test_a_network_trains_from_its_usual_initial_weights(optimizer):
    rng, widths = np.random.default_rng(0), (12, 64, 64, 1)
    layers = [
        {"w": rng.normal(size=(a, b)) / a**0.5, "b": np.zeros(b)}
        for a, b in zip(widths, widths[1:], strict=False)
    ]
    inputs = rng.normal(size=(64, 12))

    def loss(layers):
        h = inputs
        for layer in layers[:-1]:
            h = jnp.tanh(h @ layer["w"] + layer["b"])
        h = h @ layers[-1]["w"] + layers[-1]["b"]
        return jnp.mean((h[:, 0] - jnp.sin(inputs[:, 0]) - inputs[:, 1] * inputs[:, 2] / 2) ** 2)

    limits = {"max_evals": 50_000, "target": loss(layers) / 20}
    assert js.minimize(KEY, loss, layers, optimizer, **limits).status == js.Status.TARGET
