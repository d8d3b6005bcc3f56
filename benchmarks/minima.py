"""How many of the minima `find_minima` finds, and for how many evaluations.

    python -m benchmarks.minima niching [--problems 1 2 3] [--seeds 3]    (needs ioh)
    python -m benchmarks.minima cluster | arm | hundreds [--seeds 10]

`niching` is the suite of Li, Engelbrecht and Epitropakis 2013, "Benchmark functions for CEC'2013
special session and competition on niching methods", as a host objective in float64. The method's
constants were chosen on its even problems, and on the two of Rastrigin.
 The others are traced, in float32.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxstoch as js
from benchmarks import minima_problems as problems

DIMENSIONS = 1, 1, 1, 2, 2, 2, 2, 3, 3, 2, 2, 2, 2, 3, 3, 5, 5, 10, 10, 20
BUDGETS = [50_000] * 5 + [200_000] * 2 + [400_000] * 2 + [200_000] * 4 + [400_000] * 7
ACCURACIES = 1e-1, 1e-2, 1e-3, 1e-4, 1e-5


def peaks(problem, x, values, accuracy):
    """The suite's count: points that are nearly optimal, and a niche radius from any better one."""
    seeds = []
    for point in x[values >= problem.optimum.y - accuracy]:
        if all(np.linalg.norm(point - seed) > problem.rho for seed in seeds):
            seeds.append(point)
    return min(len(seeds), problem.n_optima)


def niching_run(number, seed):
    """The peak ratio; the precision of all minima, and of those that tie with the best; a count."""
    import ioh

    n, budget = DIMENSIONS[number - 1], BUDGETS[number - 1]
    problem = ioh.iohcpp.problem.CEC2013.create(1100 + number, 1, n)
    lower, upper = problem.bounds.lb, problem.bounds.ub
    f = js.Objective(lambda x: np.array(problem(x)), host=True, batched=True, maximize=True)
    start = np.random.default_rng(seed).uniform(lower, upper)
    result = js.find_minima(
        jax.random.key(seed), f, start, lower=lower, upper=upper, max_evals=budget, progress=False
    )
    assert problem.state.evaluations == result.evals <= budget
    x, values = np.asarray(result.minima.params), np.asarray(result.minima.value)
    ties = values >= values.max(initial=-np.inf) - ACCURACIES[-1]
    found, tied = (
        np.mean([peaks(problem, x[rows], values[rows], accuracy) for accuracy in ACCURACIES])
        for rows in (..., ties)
    )
    return found / problem.n_optima, found / max(len(x), 1), tied / max(ties.sum(), 1), len(x)


def niching(seeds, numbers):
    jax.config.update("jax_enable_x64", True)
    print("problem  peak ratio  precision  of the ties  minima")
    rows = {}

    def show(name, row):
        print(
            f"{name:>7}  {row[0]:10.3f}  {row[1]:9.3f}  {row[2]:11.3f}  {row[3]:6.0f}", flush=True
        )

    for number in numbers:
        rows[number] = np.mean([niching_run(number, seed) for seed in seeds], axis=0)
        show(number, rows[number])
    for name, rests in {"even": [0], "odd": [1], "all": [0, 1]}.items():
        if own := [row for number, row in rows.items() if number % 2 in rests]:
            show(name, np.mean(own, axis=0))


def cluster(seeds):
    f, box = js.functions.lennard_jones, {"lower": -1.5, "upper": 1.5}
    for seed in seeds:
        key, start = jax.random.key(seed), jnp.zeros(21)
        result = js.find_minima(key, f, start, identify=problems.distances, **box)
        runs = js.multistart(key, f, start, js.BFGS(), starts=256, **box)
        plain, known = js.diagnose(runs), js.diagnose(runs, identify=problems.distances)
        print(
            f"{np.round(result.minima.value, 4)} by {result.found_at.max():,} of {result.evals:,} "
            f"evaluations; diagnose: {len(plain.values)}, and {len(known.values)} with identify"
        )


def arm(seeds):
    args, zeros = (problems.hand(problems.POSE),), jnp.zeros(6)
    joints = js.Real(-np.pi, np.pi, shape=6, periodic=True)
    spaces = {"periodic": joints, "no bounds": zeros, "walls": js.Real(-np.pi, np.pi, shape=6)}
    for seed in seeds:
        key = jax.random.key(seed)
        result = js.find_minima(key, problems.miss, joints, args=args)
        poses = np.sum(result.minima.value < 1e-8)
        print(
            f"{poses} poses in {len(result.minima)} minima, by {result.found_at.max():,} of "
            f"{result.evals:,} evaluations"
        )
        starts = jax.random.uniform(key, (256, 6), minval=-np.pi, maxval=np.pi)
        for optimizer in js.BFGS(), js.CMAES():
            for name, space in spaces.items():
                runs = js.multistart(key, problems.miss, space, optimizer, starts=starts, args=args)
                print(
                    f"  {optimizer.name}, {name}: {np.sum(runs.runs.value < 1e-8)} of 256 runs "
                    f"reach the target; diagnose: {len(js.diagnose(runs).values)}"
                )


# The function, the dimension, the bounds, the name of a point's basin, and how many there are.
LANDSCAPES = {
    "Rastrigin, 2-D": (problems.rastrigin, 2, -10.4, 10.4, np.round, 21**2),
    "Rastrigin, 3-D": (problems.rastrigin, 3, -3.4, 3.4, np.round, 7**3),
    "chirp, 2-D": (problems.chirp, 2, 0.75, 4.05, lambda x: np.round(x**2), 16**2),
}


def evals_for_all(basins, evals, count):
    """When the last of `count` basins was first met, or inf; and how many were."""
    order = np.argsort(evals, kind="stable")
    first = np.unique(basins[order], axis=0, return_index=True)[1]
    return (float(evals[order][first].max()) if len(first) >= count else np.inf), len(first)


def hundreds(seeds):
    """The evaluations until every minimum is known. `multistart` is stopped at the very run."""
    for name, (f, n, lower, upper, basin, count) in LANDSCAPES.items():
        box, start, rows = {"lower": lower, "upper": upper}, jnp.ones(n), {}
        for seed in seeds:
            key, budget = jax.random.key(seed), 300 * count
            result = js.find_minima(key, f, start, max_evals=budget, **box)
            found = basin(np.asarray(result.minima.params)), np.asarray(result.found_at)
            rows.setdefault("find_minima", []).append(evals_for_all(*found, count))
            # With its default step, a run leaps to low basins, and seldom ends in a high one.
            for label, optimizer in {
                "BFGS()": js.BFGS(),
                "short steps": js.BFGS((upper - lower) / 400),
            }.items():
                runs = js.multistart(key, f, start, optimizer, starts=20_000, **box).runs
                evals, good = np.cumsum(runs.evals), np.asarray(runs.success)
                found = basin(np.asarray(runs.params)[good]), evals[good]
                rows.setdefault(f"multistart, {label}", []).append(evals_for_all(*found, count))
        for label, row in rows.items():
            evals, found = np.array(row).T
            print(f"{name}, {label}: median {np.median(evals):,.0f}; {evals}; {found} of {count}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["niching", "cluster", "arm", "hundreds"])
    parser.add_argument("--problems", type=int, nargs="+", default=range(1, 21))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    if given.part == "niching":
        niching(seeds, given.problems)
    else:
        {"cluster": cluster, "arm": arm, "hundreds": hundreds}[given.part](seeds)


if __name__ == "__main__":
    main()
