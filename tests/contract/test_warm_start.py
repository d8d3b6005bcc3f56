"""Every optimizer goes on from any state of its own, with a problem that has changed."""

import jax
import numpy as np
import pytest

import jaxstoch as js
from tests.contract.problems import (
    BUDGET,
    KEY,
    affordable,
    arguments,
    assert_finite,
    posed,
    solve,
    squares,
    vector,
)

GOAL = (1.4, 0.7)
EARLIER = {
    "converged": {"offset": -3.0, "weights": (1, 5)},
    "a few steps": {"max_evals": 230, "weights": (1, 5)},
    "narrow valley": {"kind": "valley"},
    "kink": {"kind": "crease"},
    "one parameter": {"weights": (1, 0), "lower": 0.0, "upper": 2.0},
    "other units": {"weights": 1e-4},
    "no signal": {"kind": "constant", "max_evals": 2000},
    "only NaN": {"kind": "nan", "max_evals": 2000},
    "in a corner": {"center": (5, -5), "lower": 0.0, "upper": 1.1},
}


def go_on(opt, n, earlier, **problem):
    args = arguments(n, **problem)
    result = js.minimize(
        KEY,
        posed(opt),
        earlier.state,
        opt,
        args=args,
        lower=args[-2],
        upper=args[-1],
        max_evals=affordable(opt, n, BUDGET),
    )
    assert_finite(result.state)
    return result


def test_the_new_minimum_is_found_whatever_came_before(opt, traits):
    for name, problem in EARLIER.items():
        earlier = solve(opt, traits.n, 0.5, **problem)
        later = go_on(opt, traits.n, earlier, center=GOAL, offset=0.25)
        value = np.sum((np.asarray(later.params) - vector(GOAL, traits.n)) ** 2) + 0.25
        np.testing.assert_allclose([later.value, later.state.best_value], value, 1e-5, err_msg=name)
        accuracy = 2 * traits.accuracy
        np.testing.assert_allclose(later.params, vector(GOAL, traits.n), 0, accuracy, err_msg=name)


def test_new_bounds_hold(opt, traits):
    earlier = solve(opt, traits.n, 0.0, weights=(1, 5))
    later = go_on(opt, traits.n, earlier, center=(2.5, 0), lower=2, upper=3)
    np.testing.assert_allclose(later.params, vector((2.5, 2), traits.n), atol=2 * traits.accuracy)


@pytest.mark.slow
def test_what_was_learned_is_no_evidence_of_a_minimum(opt, traits):
    far = solve(opt, traits.n, 0.0, kind="slope", max_evals=3000)
    later = go_on(opt, traits.n, far, center=GOAL)
    assert not later.success or later.value < 1e-3
    converged = solve(opt, traits.n, 0.0, kind="valley")
    for kind in ("constant", "slope"):
        assert not go_on(opt, traits.n, converged, kind=kind).success


def stepped(opt, state, keys, center):
    f = posed(opt, arguments(len(state.params), center=center))
    for key in keys:
        state = opt.step(key, state, f)
    return state


def shifted(opt, state, shift):
    shift = vector(shift, len(state.params))
    return opt.warm_start(state, move=lambda x: x + shift)


@pytest.mark.slow
def test_move_takes_every_kept_point_along(opt, traits):
    first, keys = opt.init(KEY, np.zeros(traits.n, np.float32)), jax.random.split(KEY, 40)
    for count in (0, 1, 2, 5, 40):
        before = stepped(opt, first, keys[:count], 1.0)
        state = shifted(opt, shifted(opt, before, 60.0), 40.0)
        assert jax.tree.structure(state) == jax.tree.structure(before)
        assert [*map(jax.typeof, jax.tree.leaves(state))] == [
            *map(jax.typeof, jax.tree.leaves(before))
        ]
        assert (state.evals, state.steps, state.status, state.best_value) == (0, 0, 0, np.inf)
        np.testing.assert_allclose(state.params, before.params + 100, rtol=1e-6)
        if opt.asks_start:
            np.testing.assert_allclose(opt.ask(KEY, state)[0][0], state.params, rtol=1e-6)
        for key in keys[:5]:
            assert np.abs(opt.ask(key, state)[0] - 100).max() < 30
            state = stepped(opt, state, [key], 101.0)


@pytest.mark.slow
def test_a_controller_keeps_up_for_a_thousand_ticks(opt, traits):
    """`move` predicts the minimum's circle, but not its drift, which the steps must find."""
    count = 20 if opt.batch(traits.n) < 4 else 4
    ticks = min(1000, affordable(opt, traits.n, 1000 * count) // count)
    angles = np.float32(np.arange(ticks + 1)[:, None] / 50 + np.arange(traits.n)[None])
    circle = 30 * (np.sin(angles) - np.sin(angles[0]))
    f = squares(opt, lambda x, center: x - center)

    def tick(state, given):
        keys, center, shift = given
        state, _ = jax.lax.scan(lambda s, k: (opt.step(k, s, f, (center,)), None), state, keys)
        error = abs(state.best_params - center).max()
        return opt.warm_start(state, move=lambda x: x + shift), error

    given = (
        jax.random.split(KEY, (ticks, count)),
        (circle + angles / 2)[:-1],
        np.diff(circle, axis=0),
    )
    state, errors = jax.lax.scan(tick, opt.init(KEY, np.zeros(traits.n, np.float32)), given)
    assert_finite(state)
    assert np.median(errors[-ticks // 5 :]) < 1.5
    assert np.max(errors) < 10


def test_strict_promotion_with_x64_on(opt, traits, x64):
    def again():
        state = opt.init(KEY, np.ones(traits.n, np.float32), lower=-2.0)
        return state, opt.warm_start(state, move=lambda x: 2 * x)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        before, after = jax.eval_shape(again)
    assert jax.tree.leaves(before) == jax.tree.leaves(after)
