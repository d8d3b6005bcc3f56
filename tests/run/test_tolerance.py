"""`tolerance` saves evaluations, and a success is within it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY, LBFGS = jax.random.key(0), js.LBFGS()
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
CENTER = np.linspace(1, 2, 12)


def bowl(x, center, curvatures):
    """Turned off the axes, and not quadratic."""
    return jnp.sum(curvatures * 2 * jnp.sinh(TURN @ (x - center) / 2) ** 2)


def solve(start, center=CENTER, curvatures=None, **options):
    curvatures = np.geomspace(1, 5, 12) if curvatures is None else curvatures
    options = {"args": (center, curvatures), "tolerance": 1e-4} | options
    result = js.minimize(KEY, bowl, start, LBFGS, **options)
    assert result.status == js.Status.CONVERGED
    np.testing.assert_allclose(result.params, center, options["tolerance"])
    return result


def test_a_warm_start_costs_only_what_changed(x64):
    cold = solve(np.zeros(12))
    assert cold.evals < solve(np.zeros(12), tolerance=1e-12).evals
    assert solve(cold.state).evals == solve(LBFGS.warm_start(cold.state)).evals == 3
    assert solve(cold.state, CENTER + 1e-3 * TURN[0]).evals <= cold.evals / 3


def test_what_was_examined_vouches_for_no_other_problem(x64):
    """One direction turns flat and its minimum moves, which the gradient hardly shows."""
    cold = solve(np.zeros(12))
    for row in range(12):
        curvatures = np.geomspace(1, 5, 12) * np.where(np.arange(12) == row, 1e-7, 1)
        solve(cold.state, CENTER + 0.1 * TURN[row], curvatures)


def test_a_flat_valley_is_followed_to_its_end(x64):
    curvatures = np.r_[1e-6, np.ones(11)]
    cold = solve(CENTER + 0.05 * TURN[0] + TURN[1], CENTER, curvatures)
    solve(cold.state, CENTER + 1e-2 * TURN[0], curvatures)


@pytest.mark.slow
def test_a_loop_can_carry_the_state_from_init_and_take_gradients(x64):
    def tick(state, shift):
        def total(shift):
            args = CENTER + shift, np.geomspace(1, 5, 12)
            result = js.minimize(KEY, bowl, state, LBFGS, args=args, tolerance=1e-4)
            return jnp.sum(result.params), result

        slope, result = jax.grad(total, has_aux=True)(shift)
        return result.state, (slope, result.evals)

    _, (slopes, evals) = jax.lax.scan(tick, LBFGS.init(KEY, np.zeros(12)), jnp.arange(5) * 1e-3)
    np.testing.assert_allclose(slopes, 12, 1e-3)
    assert np.all(evals[1:] < evals[0] / 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "opt", [js.CMAES(), js.NelderMead(), js.LevenbergMarquardt()], ids=lambda opt: opt.name
)
def test_one_meaning_for_every_kind_of_method_in_any_units(opt, x64):
    def misfit(x, unit):
        z = jnp.sinh(x / unit - CENTER[:3])
        return jnp.append(np.array([1, 4, 20]) * (TURN[:3, :3] @ z), 1e-3 * (z[0] ** 2 + 1))

    f = js.Objective(misfit, residuals=True)
    for unit in (1e-8, 1.0, 1e6):
        rough, fine = (
            js.minimize(KEY, f, np.full(3, 3 * unit), opt, args=(unit,), tolerance=tolerance)
            for tolerance in (1e-3, 1e-7)
        )
        assert rough.success and fine.success and rough.evals <= fine.evals
        assert rough.evals < 0.8 * fine.evals or opt.derivatives
        np.testing.assert_allclose(rough.params / unit, CENTER[:3], 2e-3)
        np.testing.assert_allclose(fine.params / unit, CENTER[:3], 2e-7)


@pytest.mark.parametrize(
    ("tolerance", "objectives", "message"),
    [(0, 1, "greater than 0"), (1e-9, 1, "precision of float32"), (0.1, 2, "have a front")],
)
def test_a_tolerance_with_no_meaning_is_refused(tolerance, objectives, message):
    f = js.Objective(lambda x: x, objectives=objectives)
    with pytest.raises(ValueError, match=f"tolerance .*{message}"):
        js.minimize(KEY, f, jnp.ones(objectives), js.RandomSearch(), tolerance=tolerance)


@pytest.mark.parametrize("opt", [js.CMAES(), LBFGS], ids=lambda opt: opt.name)
def test_a_warm_start_takes_new_bounds(opt):
    state = opt.warm_start(opt.init(KEY, jnp.zeros(2)), lambda x: x + 1, lower=[2, -1], upper=3)
    np.testing.assert_array_equal(state.params, [2, 1])
    state = opt.warm_start(state, lower=[2.5, 2])
    candidates = opt.ask(KEY, state)[0]
    assert np.all((candidates >= np.array([2.5, 2])) & (candidates <= 3))
    with pytest.raises(ValueError, match="lower must not exceed upper"):
        opt.warm_start(state, lower=4)
