"""Warm `ICEM` and `MPPI` beside a tuned `CEM`, in closed loop: `python -m benchmarks.control`.

Names of tasks may follow. `CEM` is tuned for each task and each budget, on other episodes than
those that are reported. The planners keep their defaults, and get 40% of its rollouts.
"""

import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxstoch as js
from benchmarks.control_tasks import TASKS, closed_loop, rollout, shift

POPULATIONS = {160: (20, 40, 80), 800: (40, 80, 160)}
"""For each budget of rollouts a tick. The iterations use it up."""
ELITE_SHARES, SMOOTHINGS = (0.1, 0.25), (0.1, 0.4, 0.7)
SIGMAS = (0.1, 0.2, 0.33)
"""As shares of the range of an action."""
FAMILIES = {
    "diagonal": "diagonal",
    "full": "full",
    # CEM's own Gaussians are folded at the bounds. These are clipped, and start twice as wide,
    # which favours bang-bang plans.
    "clipped": js.Family(
        start=lambda x, step: (x, 2 * step),
        sample=lambda key, p, count: p[0] + p[1] * jax.random.normal(key, (count, len(p[0]))),
        fit=lambda elites: (elites.mean(axis=0), elites.std(axis=0)),
    ),
}
PLANNERS = {
    "`ICEM()`": js.ICEM(),
    "`ICEM(population=16)`": js.ICEM(population=16),
    "`MPPI()`": js.MPPI(),
    "`MPPI(noise_exponent=2)`": js.MPPI(noise_exponent=2),
}
SCREENING, FINALISTS, SELECTION, EPISODES = 4, 5, 16, 64


@functools.partial(jax.jit, static_argnums=(0, 1))
def costs(task, warm, opt, steps, acts_on_best, keys):
    """The cost of an episode for each key. If not `warm`, only the mean is carried over."""
    cost = functools.partial(rollout, task)

    def begin(key, plan):
        return opt.init(key, plan, lower=task.lower, upper=task.upper)

    def decide(key, state, system):
        def step(i, state):
            return opt.step(jax.random.fold_in(key, i), state, cost, args=(system,))

        state = jax.lax.fori_loop(0, steps, step, state)
        mean = state.params
        if isinstance(getattr(opt, "family", None), js.Family):
            mean = state.method.fitted[0].reshape(task.plan)
        action = jnp.where(acts_on_best, state.best_params[0], mean[0])
        return action, opt.warm_start(state, move=shift) if warm else begin(key, shift(mean))

    def episode(key):
        start_key, key = jax.random.split(key)
        state = begin(start_key, jnp.full(task.plan, (task.lower + task.upper) / 2))
        return closed_loop(task, key, state, decide)

    return jax.vmap(episode)(keys)


def episodes(seed, count):
    return jax.random.split(jax.random.key(seed), count)


def cem_costs(task, budget, keys, family, population, share, sigma, smoothing, acts_on_best=True):
    opt = js.CEM(
        sigma * (task.upper - task.lower),
        population,
        round(share * population),
        FAMILIES[family],
        smoothing=smoothing,
    )
    run = functools.partial(costs, task, False, opt, budget // population, acts_on_best)
    # In batches of one size, so that each shape of the grid compiles once.
    return np.concatenate([run(batch) for batch in keys.reshape(-1, SCREENING)])


def tune(task, budget):
    """The best settings: the whole grid on a few episodes, then its best on more."""
    grid = itertools.product(FAMILIES, POPULATIONS[budget], ELITE_SHARES, SIGMAS, SMOOTHINGS)
    # A full covariance needs many elites.
    grid = [point for point in grid if point[0] != "full" or point[2] == max(ELITE_SHARES)]

    def score(seed, count, settings):
        return cem_costs(task, budget, episodes(seed, count), *settings).mean()

    leaders = sorted(grid, key=functools.partial(score, 1, SCREENING))[:FINALISTS]
    finalists = [(*settings, best) for settings in leaders for best in (True, False)]
    return min(finalists, key=functools.partial(score, 2, SELECTION))


def mean_and_error(values, sign=""):
    return f"{values.mean():{sign}.1f} ± {values.std(ddof=1) / len(values) ** 0.5:.1f}"


def main(names):
    keys = episodes(0, EPISODES)
    print("| task | planner | rollouts a tick | cost | less `CEM`'s |\n|---|---|---|---|---|")
    for name, budget in itertools.product(names, POPULATIONS):
        task = TASKS[name]
        settings = family, population, share, sigma, smoothing, best = tune(task, budget)
        baseline = cem_costs(task, budget, keys, *settings)
        label = (
            f"`CEM`: {family}, {round(share * population)} of {population}, σ {sigma}, "
            f"smoothing {smoothing}, {'best' if best else 'mean'}"
        )
        print(f"| {name} | {label} | {budget} | {mean_and_error(baseline)} | |")
        for label, opt in PLANNERS.items():
            steps = 2 * budget // 5 // opt.population
            # Each acts as in its paper: iCEM on the best plan, MPPI on the mean.
            found = np.asarray(costs(task, True, opt, steps, isinstance(opt, js.ICEM), keys))
            cells = steps * opt.population, mean_and_error(found)
            difference = mean_and_error(found - baseline, "+")
            print(f"| | {label} | {cells[0]} | {cells[1]} | {difference} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or TASKS)
