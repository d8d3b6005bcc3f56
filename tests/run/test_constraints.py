import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY = jax.random.key(0)


def problem(f, start, best, **rest):
    return pytest.param(f, np.array(start, float), best, rest)


# Hock and Schittkowski 1981, "Test examples for nonlinear programming codes", by their numbers.
HOCK_SCHITTKOWSKI = {
    6: problem(lambda x: (1 - x[0]) ** 2, [-1.2, 1], 0, equality=lambda x: 10 * (x[1] - x[0] ** 2)),
    7: problem(
        lambda x: jnp.log(1 + x[0] ** 2) - x[1],
        [2, 2],
        -(3**0.5),
        equality=lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4,
    ),
    35: problem(
        lambda x: 9 - x @ np.array([8, 6, 4]) + x @ np.array([[2, 2, 2], [0, 2, 0], [0, 0, 1]]) @ x,
        [0.5, 0.5, 0.5],
        1 / 9,
        inequality=lambda x: x[0] + x[1] + 2 * x[2] - 3,
        lower=0,
    ),
    39: problem(
        lambda x: -x[0],
        [2, 2, 2, 2],
        -1,
        equality=lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2],
    ),
    40: problem(
        lambda x: -jnp.prod(x),
        [0.8, 0.8, 0.8, 0.8],
        -0.25,
        equality=lambda x: [x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]],
    ),
    43: problem(
        lambda x: x**2 @ np.array([1, 1, 2, 1]) + x @ np.array([-5, -5, -21, 7]),
        [0, 0, 0, 0],
        -44,
        inequality=lambda x: (
            np.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]]) @ x**2
            + np.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]]) @ x
            - np.array([8, 10, 5])
        ),
    ),
    71: problem(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        [1, 5, 5, 1],
        17.0140173,
        equality=lambda x: x @ x - 40,
        inequality=lambda x: 25 - jnp.prod(x),
        lower=1,
        upper=5,
    ),
    100: problem(
        lambda x: (
            (x[0] - 10) ** 2
            + 5 * (x[1] - 12) ** 2
            + x[2] ** 4
            + 3 * (x[3] - 11) ** 2
            + 10 * x[4] ** 6
            + 7 * x[5] ** 2
            + x[6] ** 4
            - 4 * x[5] * x[6]
            - 10 * x[5]
            - 8 * x[6]
        ),
        [1, 2, 0, 4, 0, 1, 1],
        680.6300573,
        inequality=lambda x: [
            2 * x[0] ** 2 + 3 * x[1] ** 4 + x[2] + 4 * x[3] ** 2 + 5 * x[4] - 127,
            7 * x[0] + 3 * x[1] + 10 * x[2] ** 2 + x[3] - x[4] - 282,
            23 * x[0] + x[1] ** 2 + 6 * x[5] ** 2 - 8 * x[6] - 196,
            4 * x[0] ** 2 + x[1] ** 2 - 3 * x[0] * x[1] + 2 * x[2] ** 2 + 5 * x[5] - 11 * x[6],
        ],
    ),
}


@pytest.mark.parametrize("opt", [js.CMAES(), js.BFGS()], ids=lambda opt: opt.name)
@pytest.mark.parametrize(
    ("f", "start", "best", "rest"), HOCK_SCHITTKOWSKI.values(), ids=HOCK_SCHITTKOWSKI
)
@pytest.mark.slow
def test_hock_schittkowski(opt, f, start, best, rest, x64):
    for seed in range(5):
        result = js.minimize(jax.random.key(seed), f, start, opt, **rest)
        assert result.value == pytest.approx(best, rel=1e-4, abs=1e-6)
        assert result.violation < 1e-6 and result.status == js.Status.CONVERGED


def saddle(p):
    return p[1] - p[0] ** 2


def circle(p):
    return jnp.sum(p**2) - 1


@pytest.mark.parametrize(
    "opt",
    [
        js.CMAES(),
        js.Newton(),
        js.NelderMead(),
        js.DifferentialEvolution(),
        js.FiniteDifference(js.BFGS()),
        js.IPOP(js.CMAES(), doublings=0),
    ],
    ids=lambda opt: opt.name,
)
@pytest.mark.slow
def test_the_point_and_the_multiplier_on_a_circle(opt):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = js.minimize(KEY, saddle, np.array([0.3, 0.2]), opt, equality=circle)
    np.testing.assert_allclose([abs(result.params[0]), result.params[1]], [0.866, -0.5], atol=3e-3)
    assert result.value == pytest.approx(-1.25, abs=2e-4) and result.success
    assert result.multipliers["equality"] == pytest.approx(1, abs=0.01)
    assert result.multipliers["inequality"].size == 0


@pytest.mark.slow
def test_signs_slack_and_infeasibility_under_vmap():
    def run(gap):
        def walls(x, gap):
            return jnp.stack([1 - x[0], x[0] - 1 - gap])

        def f(x, gap):
            return jnp.sum(x**2)

        return js.minimize(
            KEY, f, np.zeros(2), js.CMAES(), args=(gap,), inequality=walls, target=0.5
        )

    result = jax.vmap(run)(jnp.array([3.0, -1.0]))
    assert result.status.tolist() == [js.Status.CONVERGED, js.Status.INFEASIBLE]
    np.testing.assert_allclose(result.multipliers["inequality"][0], [2, 0], atol=0.02)
    np.testing.assert_allclose(result.violation, [0, 0.5], atol=1e-2)


@pytest.mark.slow
def test_a_feasible_run_beats_a_lower_infeasible_one():
    result = js.multistart(
        KEY,
        lambda x: x,
        0.0,
        js.CMAES(0.01),
        starts=np.array([-5.0, 5.0]),
        inequality=lambda x: -x,
        max_steps=3,
    )
    assert result.runs.status[0] == js.Status.INFEASIBLE
    assert result.value > 4 and result.violation == 0


def test_plain_python_constraints_need_a_host_objective():
    def line(x):
        return float(x[0] + x[1] - 1)

    f = js.Objective(lambda x: float(x @ x), host=True)
    result = js.minimize(KEY, f, np.zeros(2), js.CMAES(), equality=line)
    np.testing.assert_allclose(result.params, 0.5, atol=2e-3)
    with pytest.raises(TypeError, match="equality cannot be traced"):
        js.minimize(KEY, saddle, np.zeros(2), equality=line)
    with pytest.raises(TypeError, match="return a vector"):
        js.minimize(KEY, saddle, np.zeros(2), inequality=[circle, circle])


@pytest.mark.slow
@pytest.mark.parametrize("n", [40, 300])
def test_a_claim_waits_for_the_round_that_the_check_would_ask_for(n):
    """Some parameters end near zero, where the constraint's tolerance is a large relative error."""

    def smooth(signal):
        def f(x):
            return jnp.sum((x - signal) ** 2) + 3 * jnp.sum(jnp.diff(x) ** 2)

        settings = {"upper": 0.5, "equality": lambda x: jnp.mean(x) + 0.1, "max_evals": 1000}
        return js.minimize(KEY, f, jnp.zeros(n), js.LBFGS(), **settings).success

    assert jax.jit(jax.vmap(smooth))(np.random.default_rng(0).normal(size=(32, n))).all()
