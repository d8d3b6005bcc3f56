"""Each direct search is the method that its name says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxstoch as js
from jaxstoch.direct import nelder_mead

KEY = jax.random.key(0)


def trace(opt, f, start, steps, **box):
    """Each step's candidates, and the state after it."""

    def step(state, key):
        candidates, state = opt.ask(key, state)
        state = opt.tell(state, jax.vmap(f)(candidates))
        return state, (candidates, state)

    keys = jax.random.split(KEY, steps)
    return jax.tree.map(np.asarray, jax.lax.scan(step, opt.init(KEY, start, **box), keys)[1])


def test_the_simplex_makes_the_five_moves_as_scipy_does(x64):
    def f(x):
        return jnp.sum((x - 4) ** 2 + 5 * jnp.sin(7 * x + x[::-1]))

    start, asked = np.array([0.1, 0.2, -0.3]), []
    points, states = trace(js.NelderMead(), f, start, 120)
    simplex = np.vstack([start, start + np.eye(3)])
    options = {"adaptive": True, "initial_simplex": simplex, "maxfev": 120, "xatol": 0}
    compiled = jax.jit(f)
    scipy.optimize.minimize(
        lambda x: asked.append(x.copy()) or float(compiled(x)),
        start,
        method="Nelder-Mead",
        options=options,
    )
    assert set(states.method.phase) >= {*range(4), nelder_mead.SHRINK}
    # A shrink visits the vertices in another order.
    np.testing.assert_allclose(np.sort(points[:, 0], 0), np.sort(asked, 0), atol=1e-9)


def test_the_simplex_recovers_from_the_collapse_of_mckinnon():
    def f(p):  # McKinnon 1998, in coordinates where his simplex is the first one here.
        x, y = p[0] + p[1] * (1 + 33**0.5) / 8, p[0] + p[1] * (1 - 33**0.5) / 8
        return jnp.where(x < 0, 360, 6) * x**2 + y + y**2

    _, states = trace(js.NelderMead(), f, np.zeros(2, np.float32), 600)
    assert states.best_value[30] == 0
    assert states.status[-1] == js.Status.CONVERGED
    np.testing.assert_allclose(states.best_value[-1], -0.25, atol=1e-6)


@pytest.mark.slow
def test_momentum_leaves_shallow_minima():
    def f(x):
        return jnp.sum(x**2 / 2 - 1.2 * jnp.cos(2 * np.pi * x))

    starts = np.random.default_rng(0).uniform(3, 6, (64, 2)).astype(np.float32)
    plain, rolling = (
        js.multistart(KEY, f, starts[0], js.NelderMead(0.25, momentum), starts=starts).runs
        for momentum in (0, 0.9)
    )
    assert np.median(rolling.value) < np.median(plain.value) - 3
    assert rolling.success.all()


@pytest.mark.parametrize("opt", [js.NelderMead(), js.Powell()], ids=lambda opt: opt.name)
def test_rosenbrock_in_ten_dimensions(opt, x64):
    result = js.minimize(KEY, js.functions.rosenbrock, -np.ones(10), opt, max_evals=20_000)
    assert result.status == js.Status.CONVERGED
    np.testing.assert_allclose(result.params, 1, atol=1e-8)


def test_golden_sections_keep_the_golden_share():
    _, states = trace(js.GoldenSection(), lambda x: jnp.abs(x - 7.3), np.float32(0), 30)
    widths = states.method.search.high.offset - states.method.search.low.offset
    np.testing.assert_allclose(widths[-10:] / widths[-11:-1], 0.618034, rtol=1e-2)


def test_brent_finds_a_parabola_from_three_points():
    points, _ = trace(js.Brent(), lambda x: (x - 7.3) ** 2, np.float32(0), 4)
    np.testing.assert_allclose(points[3], 7.3, rtol=1e-5)


LINES = [
    (lambda x: (x - 0.5) ** 2, 0.5),  # The first two values tie.
    (lambda x: 1 + 2 * x**2 + x * (x**2 - 1) / (1 + x**4), 0.2134),  # So do those at ±1.
    (lambda x: jnp.abs(x + 123.4), -123.4),
    (lambda x: (x / 1e8 - 1) ** 2, 1e8),  # Rounding hides the slope at the first stride.
    (lambda x: jnp.exp(5 * x) - 5 * jnp.exp(5.0) * x, 1.0),
    (lambda x: x + 0 * jnp.sqrt(x + 2), -2.0),
]


@pytest.mark.parametrize("opt", [js.Brent(), js.GoldenSection()], ids=lambda opt: opt.name)
def test_awkward_lines(opt):
    def f(x, number):
        return jax.lax.switch(number, [line for line, _ in LINES], x)

    for number, (_, minimum) in enumerate(LINES):
        result = js.minimize(KEY, f, 0.0, opt, args=(number,))
        assert result.status == js.Status.CONVERGED
        np.testing.assert_allclose(result.params, minimum, rtol=5e-3)
    with pytest.raises(ValueError, match="2 entries.*one variable.*Powell"):
        opt.init(KEY, np.zeros(2))


def test_powell_learns_the_valley_in_which_coordinate_descent_crawls():
    def f(x):
        return (x[0] + x[1] - 2) ** 2 + 100 * (x[0] - x[1]) ** 2

    start = np.array([-3, -2], np.float32)
    _, powell = trace(js.Powell(), f, start, 60)
    points, descent = trace(js.CoordinateDescent(), f, start, 60)
    assert powell.best_value[-1] < 1e-6 and descent.best_value[-1] > 1
    assert np.all(np.sum(points[1:, 0] != descent.method.search.x[:-1], axis=1) <= 1)


@pytest.mark.parametrize("opportunistic", [True, False])
@pytest.mark.parametrize(("spanning_set", "count"), [("minimal", 4), ("maximal", 6)])
def test_polls_span_positively_on_a_mesh_that_refines(spanning_set, count, opportunistic):
    opt = js.MADS(spanning_set=spanning_set, opportunistic=opportunistic)
    steps = 1 + 6 * (count if opportunistic else 1)
    points, _ = trace(opt, js.functions.sphere, np.zeros(3, np.float32), steps)
    assert not points[0, -1].any()
    for level, poll in enumerate(points[1:].reshape(6, count, 3)):
        mesh_points = poll * 4**level
        np.testing.assert_array_equal(mesh_points, mesh_points.round())
        np.testing.assert_array_equal(poll.sum(0), 0)
        basis = poll[::2] if opportunistic and count == 6 else poll[:3]
        np.testing.assert_array_equal(np.abs(basis).max(1), 2.0**-level)
        np.testing.assert_allclose(abs(np.linalg.det(basis * 2**level)), 1, rtol=1e-5)
    assert np.count_nonzero(basis) > 3


def test_a_success_is_followed_four_times_as_far():
    points, states = trace(js.MADS(), lambda x: jnp.sum((x - 50) ** 2), np.zeros(2, np.float32), 5)
    first = np.argmax(states.best_value < states.best_value[0])
    np.testing.assert_array_equal(points[first + 1], 4 * points[first])
    assert states.method.poll_size.max() == 1


def test_the_classic_simplex_expands_to_twice_the_reflection():
    def moves(opt, n=4):
        state, points = opt.init(jax.random.key(0), np.zeros(n)), []
        for value in [*range(n + 1), -1, -2]:
            point, state = opt.ask(jax.random.key(0), state)
            points.append(point[0])
            state = opt.tell(state, [value])
        centroid = np.mean(points[:n], axis=0)
        return np.linalg.norm(points[-1] - centroid) / np.linalg.norm(points[-2] - centroid)

    assert moves(js.NelderMead(adaptive=False)) == pytest.approx(2)
    assert moves(js.NelderMead()) == pytest.approx(1.5)
