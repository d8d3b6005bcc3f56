"""The best answer per evaluation: the 24 bbob functions of COCO, beside pycma and SciPy.

    python benchmarks/coco.py --dimension 10 --instances 6-10 --budget 10000 --plot coco.png

It prints the share of 51 targets, from 1e2 to 1e-8 above the minimum, that each solver reaches
within a budget (Hansen et al. 2021, "COCO: a platform for comparing continuous optimizers in a
black-box setting"). Every solver starts at the same point, uniform in [-4, 4], with a step size
of 2, in float64, and starts again whenever it stops. Ours run through `ask` and `tell`.

Runs are kept in `.coco_cache/`, and repeated only when a solver's version or source changes.
"""

import argparse
import contextlib
import functools
import hashlib
import itertools
import json
import warnings
from pathlib import Path

import cma
import cocoex
import jax
import numpy as np
import scipy
from scipy import optimize

import jaxstoch as js
from jaxstoch.restarts.schedule import STAY, RestartSchedule

TARGETS = np.logspace(2, -8, 51)
SIGMA = 2.0
DOMAIN = 5.0
CACHE = Path(__file__).with_name(".coco_cache")


class Finished(Exception):
    """The budget is spent, or the last target reached."""


class Problem:
    """A bbob function that notes the evaluation at which each target is first reached."""

    def __init__(self, function, n, instance, max_evals, box):
        self.f = cocoex.BareProblem("bbob", function, n, instance)
        self.minimum, self.n, self.max_evals = self.f.best_value(), n, max_evals
        self.bounds = (-DOMAIN, DOMAIN) if box else None
        self.rng = np.random.default_rng([function, n, instance])
        self.evals, self.hits = 0, []

    def start(self):
        return self.rng.uniform(-4, 4, self.n)

    def seed(self):
        return int(self.rng.integers(1, 2**31))

    def __call__(self, x):
        value = self.f(x)
        self.evals += 1
        while value - self.minimum <= TARGETS[len(self.hits)]:
            self.hits.append(self.evals)
            if len(self.hits) == len(TARGETS):
                raise Finished
        if self.evals == self.max_evals:
            raise Finished
        return value


@jax.jit
def tell_and_ask(optimizer, key, state, values):
    """Both in one call, which saves time; and whether to stop or restart, which needs the host."""
    state = optimizer.tell(state, values)
    pause = state.status != js.Status.RUNNING
    if isinstance(optimizer, RestartSchedule):
        pause |= state.method.next_stage != STAY
    return *optimizer.ask(key, state), pause


def ours(make, problem):
    optimizer, (lower, upper) = make(), problem.bounds or (None, None)
    start, seed = problem.start(), problem.seed()
    keys = (np.uint32([seed, step]) for step in itertools.count())
    state = optimizer.init(next(keys), start, lower=lower, upper=upper)
    while int(state.status) == js.Status.RUNNING:
        (candidates, state), pause = optimizer.ask(next(keys), state), False
        while not pause:
            values = np.array([problem(x) for x in np.asarray(candidates)])
            candidates, state, pause = tell_and_ask(optimizer, next(keys), state, values)


def pycma(run, problem, **settings):
    starts = iter([problem.start()])
    options = {"verbose": -9, "seed": problem.seed(), "bounds": problem.bounds or (None, None)}
    run(problem, lambda: next(starts, problem.start()), SIGMA, options, restarts=9, **settings)


def scipy_local(method, problem, **options):
    bounds = problem.bounds and [problem.bounds] * problem.n
    optimize.minimize(problem, problem.start(), method=method, bounds=bounds, options=options)


OURS = {
    "Auto": lambda: js.Auto(sigma=SIGMA),
    "BIPOP": lambda: js.BIPOP(js.CMAES(sigma=SIGMA)),
    "IPOP": lambda: js.IPOP(js.CMAES(sigma=SIGMA)),
    "TrustRegion": lambda: js.TrustRegion(sigma=SIGMA),
}
# SciPy's tolerances are tightened, since its defaults stop short of the last targets.
SOLVERS = {name: functools.partial(ours, make) for name, make in OURS.items()} | {
    "pycma-BIPOP": functools.partial(pycma, cma.fmin2, bipop=True),
    "pycma-IPOP": functools.partial(pycma, cma.fmin2),
    "pycma-lq": functools.partial(pycma, cma.fmin_lq_surr2),
    "scipy-SLSQP": functools.partial(scipy_local, "SLSQP", ftol=1e-15, maxiter=10**6),
    "scipy-L-BFGS-B": functools.partial(scipy_local, "L-BFGS-B", ftol=1e-15, gtol=1e-12),
    "scipy-COBYQA": functools.partial(
        scipy_local, "COBYQA", initial_tr_radius=SIGMA, final_tr_radius=1e-10
    ),
}


def version(solver):
    if solver not in OURS:
        return (cma if solver.startswith("pycma") else scipy).__version__.split()[0]
    sources = sorted(Path(js.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def runtimes(solver, n, instances, budget, box):
    """The evaluations to each target, inf if missed, as a (function, instance, target) array."""
    path = CACHE / f"{solver}-{version(solver)}-{n}d{'-box' * box}.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    table = np.full((24, len(instances), len(TARGETS)), np.inf)
    for column, instance in enumerate(instances):
        for function in range(1, 25):
            name = f"f{function} i{instance}"
            evals, hits = known.get(name, (0, []))
            if evals < budget * n and len(hits) < len(TARGETS):
                problem = Problem(function, n, instance, budget * n, box)
                with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
                    while True:
                        SOLVERS[solver](problem)
                hits = problem.hits
                known[name] = problem.evals, hits
                CACHE.mkdir(exist_ok=True)
                path.write_text(json.dumps(known))
            table[function - 1, column, : len(hits)] = hits
    return np.where(table <= budget * n, table, np.inf)


def plot(tables, budgets, n, path):
    """The share of targets reached, against the evaluations spent."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for solver, table in tables.items():
        spent = np.geomspace(1, budgets[solver], 400)
        shares = np.searchsorted(np.sort(table, axis=None), spent * n, side="right") / table.size
        style = {"linewidth": 2.2} if solver in OURS else {"linewidth": 1.3, "linestyle": "--"}
        label = f"jaxstoch {solver}" if solver in OURS else solver.replace("-", " ", 1)
        axes.semilogx(spent, shares, label=label, **style)
    axes.set(xlim=(1, max(budgets.values())), ylim=(0, 1), title=f"COCO bbob, {n} dimensions")
    axes.set(xlabel="evaluations / dimension", ylabel="share of targets reached")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=110)


def span(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dimension", type=int, default=10)
    parser.add_argument("--instances", type=span, default="6-10", help="such as 3 or 6-10")
    parser.add_argument("--budget", type=int, default=1000, help="evaluations per dimension")
    parser.add_argument(
        "--solvers",
        nargs="+",
        default=["Auto", "BIPOP", "pycma-BIPOP", "scipy-SLSQP"],
        help=f"of {', '.join(SOLVERS)}; NAME:BUDGET gives one a budget of its own",
    )
    parser.add_argument("--box", action="store_true", help="give all the bounds [-5, 5]")
    parser.add_argument("--functions", action="store_true", help="print each function's share")
    parser.add_argument("--plot", help="where to save the runtime distribution")
    options = parser.parse_args()
    pairs = (entry.partition(":") for entry in options.solvers)
    budgets = {name: int(budget or options.budget) for name, _, budget in pairs}
    if unknown := budgets.keys() - SOLVERS.keys():
        parser.error(f"--solvers has no {', '.join(unknown)}; choose from {', '.join(SOLVERS)}")

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # Each step is waited for anyway.
    n, tables = options.dimension, {}
    marks = sorted({b for b in (10, 100, 1000, 10_000) if b < options.budget} | {options.budget})
    print(f"| {n}-D |", " | ".join(f"{mark}n" for mark in marks), "|")
    print("|---" * (len(marks) + 1) + "|")
    for solver, budget in budgets.items():
        tables[solver] = table = runtimes(solver, n, options.instances, budget, options.box)
        rows = {f"{solver} f{i + 1}": row for i, row in enumerate(table) if options.functions}
        for name, row in (rows | {solver: table}).items():
            shares = (f"{np.mean(row <= m * n):.3f}" if m <= budget else "" for m in marks)
            print(f"| {name} |", " | ".join(shares), "|", flush=True)
    if options.plot:
        plot(tables, budgets, n, options.plot)


if __name__ == "__main__":
    main()
