"""Published results, each beside ours: `python -m benchmarks.reproduce`.

"Kochenderfer" is Kochenderfer and Wheeler 2019, "Algorithms for Optimization". "Hansen" is Hansen
and Auger 2014, "Principled design of continuous stochastic search". The tests run the same
experiments at smaller sizes.
"""

import importlib
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxstoch as js
from jaxstoch import functions
from jaxstoch.strategies.constants import constants
from jaxstoch.strategies.paths import StepSizeControl

KEY = jax.random.key(0)


def trace(opt, f, start, steps, runs, read, **space):
    """`read(state)` after each step, with axes (run, step). `f` also takes the step's key."""

    def run(key):
        def step(state, key):
            ask_key, noise_key = jax.random.split(key)
            candidates, state = opt.ask(ask_key, state)
            state = opt.tell(state, f(candidates, noise_key))
            return state, read(state)

        return jax.lax.scan(step, opt.init(key, start, **space), jax.random.split(key, steps))[1]

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(run))(jax.random.split(KEY, runs)))


def norms(points, key):
    return jnp.linalg.norm(points, axis=1)


def cem_on_the_norm(runs):
    """Example 8.3: the final distance of each run's mean from the minimum."""
    opt = js.CEM(population=100, elites=10, covariance=[[1, 0.2], [0.2, 2]], smoothing=0)
    means = trace(opt, norms, jnp.array([0.5, 1.5]), 10, runs, lambda state: state.params)
    return np.linalg.norm(means[:, -1], axis=1)


def cem_on_two_modes(runs, components):
    """Example 8.4: the components' means after three steps, between minima at −2 and 2."""
    opt = js.CEM(sigma=3, population=200, elites=40, components=components, smoothing=0)

    def f(points, key):
        return (jnp.abs(points[:, 0]) - 2) ** 2

    means = trace(opt, f, jnp.zeros(1), 3, runs, lambda state: state.method.fitted.mean[:, 0])
    return np.sort(means[:, -1], axis=1)


def cem_on_known_minima(runs):
    """The median of the lowest values on Ackley, Branin, Wheeler's ridge and the flower."""
    problems = [functions.ackley, functions.branin, functions.wheeler, functions.flower]

    def run(key, index):
        def f(x):
            return jax.lax.switch(index, problems, x)

        return js.minimize(key, f, jnp.full(2, 2.0), js.CEM(), max_evals=10_000).value

    keys, indices = jax.random.split(KEY, 4 * runs), np.repeat(np.arange(4), runs)
    return np.median(jax.jit(jax.vmap(run))(keys, indices).reshape(4, runs), axis=1)


def csa_from_a_tiny_step(runs):
    """Figure 6, as medians: the step at which σ peaks, the rate, and log₁₀‖m‖ at step 600."""
    opt = js.CSAES(sigma=1e-9)
    with jax.enable_x64():
        sigma, distance = trace(
            opt,
            norms,
            np.ones(20),
            600,
            runs,
            lambda state: (state.method.spread[0], jnp.linalg.norm(state.params)),
        )
    rate = 20 * np.log(distance[:, 179] / distance[:, 599]) / 420
    return np.median([sigma.argmax(axis=1) + 1, rate, np.log10(distance[:, 599])], axis=1)


def invariance(cls, n, runs):
    """How far the final mean moves under changes that should not move it, and the cost of rotation.

    The first three compare runs of 40 steps with one key. The last is a ratio of the median
    evaluations to 1e-8.
    """
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    same, zero = np.eye(n), np.zeros(n)

    @jax.jit
    def run(key, matrix, shift, size, warped, steps):
        def f(x):
            value = functions.ellipsoid(matrix @ (x - shift) / size)
            return jnp.where(warped, jnp.log(value) + value**3, value)

        start, target = shift + size * jnp.sum(matrix, axis=0), jnp.where(warped, -np.inf, 1e-8)
        result = js.minimize(key, f, start, cls(sigma=size), max_steps=steps, target=target)
        return (result.state.params - shift) / size, result.evals

    with jax.enable_x64():
        plain, *changed = (
            np.asarray(run(KEY, same, *change, 40)[0])
            for change in [
                (zero, 1.0, False),
                (zero, 1.0, True),
                (zero + 7, 1.0, False),
                (zero, 1e-3, False),
            ]
        )
        aligned, rotated = (
            np.median([run(k, m, zero, 1.0, False, 10**5)[1] for k in jax.random.split(KEY, runs)])
            for m in (same, rotation)
        )
    return *(np.abs(mean - plain).max() for mean in changed), rotated / aligned


def drift(cls, runs, n=5):
    """Propositions 2, 5 and 8: one step under random ranking, from paths that are N(0, I).

    Returns the largest drift of the mean, log σ and C, in standard errors over the runs, and the
    relative growth of C.
    """
    opt = cls(sigma=1)

    def run(key, path, shape_path, values):
        state = opt.init(key, jnp.zeros(n))
        method = state.method._replace(shape_path=shape_path)
        if cls is js.CMAES:
            method = method._replace(step_size_path=path, whitened_shape_path=shape_path)
        else:
            method = method._replace(control=StepSizeControl(path, jnp.ones(())))
        state = opt.tell(opt.ask(key, state.replace(method=method))[1], values)
        path = state.method.step_size_path if cls is js.CMAES else state.method.control.path
        return state.params, path, opt.covariance_factor(state.method, state.space)

    rng = np.random.default_rng(0)
    draws = (rng.standard_normal((runs, size), np.float32) for size in (n, n, opt.batch(n)))
    mean, path, factor = map(
        np.asarray, jax.jit(jax.vmap(run))(jax.random.split(KEY, runs), *draws)
    )
    # The states hold σ²C. Equation 44 of arXiv:1604.00772 tells which part of a change is σ's.
    c = constants(n, opt.batch(n))
    log_sigma = c.step_path_rate / c.damping * (np.linalg.norm(path, axis=1) / c.expected_norm - 1)
    change = factor @ factor.swapaxes(1, 2) / np.exp(2 * log_sigma)[:, None, None] - np.eye(n)
    errors = [np.abs(a.mean(0) / a.std(0)).max() * runs**0.5 for a in (mean, log_sigma, change)]
    return *errors, np.trace(change.mean(axis=0)) / n


def rows():
    """(experiment, published, ours) for the cross-entropy method and the evolution strategies."""
    distances = cem_on_the_norm(1000)
    yield (
        "Kochenderfer ex. 8.3: CEM on ‖x‖, final ‖mean‖",
        "1.5e-6 in one run",
        f"median {np.median(distances):.1e}, {np.mean(distances < 1e-6):.0%} under 1e-6",
    )
    found = np.abs(cem_on_two_modes(1000, 2) - [-2, 2]).max(axis=1) < 0.2
    yield (
        "Kochenderfer ex. 8.4: a mixture on two modes",
        "one on each",
        f"in {found.mean():.0%} of runs",
    )
    yield (
        "Kochenderfer: CEM on Ackley, Branin, Wheeler, flower",
        "0, 0.397887, -1, -1",
        ", ".join(f"{value:.6g}" for value in cem_on_known_minima(25)),
    )
    peak, rate, distance = csa_from_a_tiny_step(100)
    yield (
        "Hansen fig. 6: steps that σ grows, rate, log₁₀‖m‖",
        "170, 1.0, -9.5",
        f"{peak:.0f}, {rate:.2f}, {distance:.1f}",
    )
    for cls in (js.CMAES, js.ExactCMAES):
        warped, shifted, scaled, cost = invariance(cls, 10, 21)
        yield (
            f"Hansen: {cls.__name__} under g(f), translation, scaling",
            "the same run",
            f"differs by {warped:.0e}, {shifted:.0e}, {scaled:.0e}",
        )
        yield f"Hansen: {cls.__name__}, cost of rotation", "1", f"{cost:.2f}"
        *errors, growth = drift(cls, 20_000)
        yield (
            f"Hansen props. 2, 5, 8: {cls.__name__}, drift in m, log σ, C",
            "none",
            "{:.1f}, {:.1f}, {:.1f} standard errors; C {:+.2%} a step".format(*errors, growth),
        )


def main():
    sys.path.insert(0, str(Path(__file__).parents[1]))  # When it is run as a script.
    others = sorted(Path(__file__).parent.glob("reproduce_*.py"))
    print("| experiment | published | ours |\n|---|---|---|")
    for source in [
        rows,
        *(importlib.import_module(f"benchmarks.{path.stem}").rows for path in others),
    ]:
        for row in source():
            print("| {} | {} | {} |".format(*row), flush=True)


if __name__ == "__main__":
    main()
