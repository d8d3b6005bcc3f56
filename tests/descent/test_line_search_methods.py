import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY = jax.random.key(0)
N = 4
CENTER = np.array([0.3, -1.2, 2.0, 0.7])
MIXING = np.random.default_rng(0).normal(size=(N, N)) + 2 * np.eye(N)
HESSIAN = MIXING.T @ MIXING


def quadratic(x):
    return jnp.sum((jnp.asarray(MIXING, x.dtype) @ (x - jnp.asarray(CENTER, x.dtype))) ** 2) / 2


@jax.custom_jvp
def misleading(x):
    return jnp.sum(x**2)


misleading.defjvp(lambda x, dx: (misleading(*x), -jnp.sum(dx[0])))

KINDS = {
    "rosenbrock": js.functions.rosenbrock,
    "quadratic": quadratic,
    "kink": lambda x: jnp.sum(jnp.abs(x - 0.123) + 1e-3 * x),
    "constant": lambda x: 0 * jnp.sum(x),
    "misleading": misleading,
    "cliff": lambda x: jnp.where(x[0] < 0.5, jnp.nan, jnp.sum(x**2)),
    "entropy": lambda x: jnp.sum(x * jnp.log(x + 1e-300)),
    "roots": lambda x: jnp.sum(jnp.sqrt(x)),
    "hill": lambda x: jnp.sum(jnp.cos(x)),
    "unequal": lambda x: (1e6 * x[0] - 1.234) ** 2 + jnp.sum((x[1:] - 1.234) ** 2),
}


def objective(x, kind, factor, offset):
    return jax.lax.switch(kind, list(KINDS.values()), x) * factor + offset


def solve(opt, kind, start, dtype=np.float64, factor=1, offset=0, lower=-np.inf, upper=np.inf):
    """One compilation for each optimizer and precision."""
    start, lower, upper = (np.full(N, v, dtype) for v in (start, lower, upper))
    args = (np.int32(list(KINDS).index(kind)), dtype(factor), dtype(offset))
    return js.minimize(KEY, objective, start, opt, args=args, lower=lower, upper=upper)


def iterates(opt, f, start, steps):
    """The distinct points that a run accepts."""
    states = [opt.init(KEY, start)]
    for _ in range(steps):
        states.append(opt.step(KEY, states[-1], f))
    path = np.array([state.params for state in states])
    return path[np.r_[True, np.diff(path, axis=0).any(axis=1)]]


METHODS = [js.BFGS(), js.LBFGS(memory=3), js.ConjugateGradient(), js.GradientDescent(), js.Newton()]
every_method = pytest.mark.parametrize("opt", METHODS, ids=lambda opt: opt.name)


@every_method
@pytest.mark.slow
def test_the_scale_and_offset_of_the_objective_cost_no_accuracy(opt, x64):
    for factor, offset in [(1, 0), (1e-100, 0), (1e100, 0), (1, 1e3)]:
        result = solve(opt, "quadratic", 0, factor=factor, offset=offset)
        assert result.status == js.Status.CONVERGED
        np.testing.assert_allclose(result.state.params, CENTER, atol=1e-5 if offset else 1e-12)


@pytest.mark.slow
@every_method
def test_a_minimum_on_bounds_is_exact(opt, x64):
    result = solve(opt, "quadratic", 0.1, lower=-0.5, upper=1)
    x = np.asarray(result.state.params)
    gradient, low, high = HESSIAN @ (x - CENTER), x == -0.5, x == 1
    assert result.status == js.Status.CONVERGED
    assert 0 < np.sum(low | high) < N
    assert np.all(gradient[low] > 0) and np.all(gradient[high] < 0)
    np.testing.assert_allclose(gradient[~low & ~high], 0, atol=1e-6)


@pytest.mark.slow
@every_method
def test_infinite_gradients_at_a_bound(opt, x64):
    result = solve(opt, "roots", (1, 2, 3, 4), lower=0)
    assert result.status == js.Status.CONVERGED
    assert result.value == 0
    np.testing.assert_allclose(solve(opt, "entropy", 3, lower=0).params, 1 / np.e, atol=1e-7)


@every_method
@pytest.mark.parametrize("kind", ["constant", "misleading", "cliff"])
@pytest.mark.slow
def test_no_convergence_is_claimed_without_a_stationary_point(opt, kind, x64):
    assert solve(opt, kind, (1, 2, 3, 4)).status == js.Status.STALLED


@every_method
@pytest.mark.slow
def test_a_start_with_no_gradient(opt, x64):
    at_the_minimum = solve(opt, "quadratic", CENTER)
    assert at_the_minimum.status == js.Status.CONVERGED
    assert at_the_minimum.steps == 2 and at_the_minimum.evals == 2 + len(at_the_minimum.x) + 3
    np.testing.assert_allclose(solve(opt, "hill", 0).value, -N)


def test_bfgs_stops_promptly(x64):
    result = solve(js.BFGS(), "rosenbrock", 0)
    assert result.status == js.Status.CONVERGED
    assert result.evals < 80
    np.testing.assert_allclose(result.params, 1, atol=1e-13)


def test_float32_ends_as_converged():
    for offset in (0, 100):
        result = solve(js.BFGS(), "rosenbrock", 0, np.float32, offset=offset)
        assert result.status == js.Status.CONVERGED
        np.testing.assert_allclose(result.state.params, 1, atol=1e-4)


def test_unequal_scales_are_learned_in_float32():
    result = solve(js.BFGS(), "unequal", (1e-5, 1, 1, 1), np.float32)
    assert result.status == js.Status.CONVERGED
    np.testing.assert_allclose(result.params, (1.234e-6, 1.234, 1.234, 1.234), rtol=1e-4)


def test_a_kink_is_found_but_not_called_stationary(x64):
    result = solve(js.BFGS(), "kink", (1, 2, 3, 4))
    np.testing.assert_allclose(result.params, 0.123, atol=1e-6)
    assert result.status == js.Status.STALLED


@pytest.mark.parametrize("formula", ["polak-ribiere", "fletcher-reeves"])
def test_exact_conjugate_gradients_end_in_n_steps(formula, x64):
    opt = js.ConjugateGradient(formula=formula, curvature=1e-10)
    errors = np.abs(iterates(opt, quadratic, np.zeros(N), 20) - CENTER).max(axis=1)
    assert errors[N - 1] > 1e-3
    assert errors[N] < 1e-9


def test_newton_is_affine_invariant(x64):
    def f(x, matrix, shift):
        x = matrix @ x + shift
        return jnp.sum(jnp.cosh(x - 1)) + jnp.sum(x) ** 4

    start, changed = np.array([3.0, -2, 1, 2]), MIXING * [1, 10, 0.1, 3]
    plain = iterates(js.Newton(), js.Objective(f, (np.eye(N), np.zeros(N))), start, 8)
    mapped = np.linalg.solve(changed, start - CENTER)
    mapped = iterates(js.Newton(), js.Objective(f, (changed, CENTER)), mapped, 8)
    assert len(plain) > 5
    np.testing.assert_allclose(mapped @ changed.T + CENTER, plain, atol=1e-9)


def test_newton_descends_where_the_hessian_is_negative(x64):
    np.testing.assert_allclose(solve(js.Newton(), "hill", (0.1, -0.2, 0.3, 1)).value, -N)


def test_armijo_backtracking():
    opt = js.GradientDescent(sigma=16, shrink=0.25, decrease=0.6)
    state, tried = opt.init(KEY, np.ones(1, np.float32)), []
    for _ in range(5):
        x, state = opt.ask(KEY, state)
        state = opt.tell(state, x[:, 0] ** 2, 2 * x)
        tried.append(float(x[0, 0]))
    # The step to 0 is downhill, but gains only half of what the gradient predicts.
    assert tried == [1, -15, -3, 0, 0.75]
    assert state.params == 0.75


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: js.LBFGS(memory=0), "memory must be at least 1"),
        (lambda: js.ConjugateGradient(formula="pr"), "formula must be one of"),
        (lambda: js.ConjugateGradient(curvature=1), "curvature must be less"),
        (lambda: js.GradientDescent(shrink=1), "shrink must be less"),
        (lambda: js.GradientDescent(decrease=-1), "decrease must be at least"),
    ],
)
def test_wrong_settings(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.slow
def test_a_tiny_coordinate_does_not_hide_the_slope_of_another():
    def powell_badly_scaled(x):
        return (1e4 * x[0] * x[1] - 1) ** 2 + (jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001) ** 2

    starts = np.random.default_rng(0).uniform([-0.5, 0.5], [0.5, 1.5], (64, 2)).astype(np.float32)
    opt = js.ConjugateGradient()
    runs = js.multistart(KEY, powell_badly_scaled, starts[0], opt, starts=starts).runs
    # The valley, where the first coordinate is about 1e-5, falls to 0.
    in_valley = np.all(runs.params > 0, axis=1) & (runs.params[:, 0] < 1e-3)
    assert in_valley.sum() > 16
    assert not np.any(runs.success & in_valley & (runs.value > 1e-4))
