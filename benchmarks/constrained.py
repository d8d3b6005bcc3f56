"""`SQP` beside SLSQP, and the default on values alone beside COBYLA and COBYQA, in float64.

An evaluation is a point at which a solver asks for anything: the objective, the constraints or
their slopes. Those with which jaxstoch checks its answer count too.

With slopes, a problem is solved if the answer is feasible to 1e-6 and within 1e-5 of the best known
value, relative to that or to 1. A success is false if the answer is neither that nor a feasible KKT
point. With values alone, a run ends at its first point that is feasible to 1e-4 and within 1e-4 of
the best known value, or after 500n evaluations.

    python -m benchmarks.constrained [--others] [--values] [--only HS71 HS100]

Each problem compiles anew, so a whole set takes a quarter of an hour, and more with `--values`.
"""

import argparse
import contextlib
import warnings

import jax
import numpy as np
import scipy.optimize

import jaxstoch as js
from benchmarks import timing
from benchmarks.constrained_problems import load

KEY = jax.random.key(0)
TOLERANCES = 1e-6, 1e-8, 1e-10
"""Those of SLSQP. The first is its default."""


class Reached(Exception):
    pass


class Counted:
    """A problem's functions for a solver that calls them from Python."""

    def __init__(self, problem, target=-np.inf):
        self.problem, self.target, self.seen = problem, target, {}

    def values(self, part):
        return lambda x: self._at(x)[part][:, 0].copy()

    def slopes(self, part):
        return lambda x: self._at(x)[part][:, 1:].copy()

    def _at(self, x):
        x = np.array(x, float)
        if x.tobytes() not in self.seen:
            self.seen[x.tobytes()] = self.problem.at(x)
            if self.target > -np.inf and self.problem.value(x, feasible=1e-4) <= self.target:
                raise Reached
        return self.seen[x.tobytes()]


def sqp(problem):
    """The answer, the evaluations and whether it claims success."""
    settings = {"equality": problem.equality, "inequality": problem.inequality}
    settings |= {"lower": problem.lower, "upper": problem.upper}
    result = js.minimize(KEY, problem.objective, problem.start, js.SQP(), **settings)
    return np.asarray(result.params), int(result.evals), bool(result.success)


def with_scipy(counted, method, slopes, **options):
    problem, constraints = counted.problem, []
    for part, size, low in (1, problem.equalities, 0), (2, problem.inequalities, -np.inf):
        if size:
            jac = {"jac": counted.slopes(part)} if slopes else {}
            constraints.append(
                scipy.optimize.NonlinearConstraint(counted.values(part), low, 0, **jac)
            )
    return scipy.optimize.minimize(
        lambda x: counted.values(0)(x)[0],
        problem.start,
        method=method,
        jac=(lambda x: counted.slopes(0)(x)[0]) if slopes else None,
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=constraints,
        **options,
    )


def slsqp(problem, tolerance):
    counted = Counted(problem)
    result = with_scipy(counted, "SLSQP", True, tol=tolerance, options={"maxiter": 1000})
    return result.x, len(counted.seen), bool(result.success)


def default(counted, budget):
    """By ask and tell, so that the run can end on the same test as SciPy's."""
    problem, opt = counted.problem, js.Auto()
    sizes = {"equality": problem.equalities, "inequality": problem.inequalities}
    sizes = {name: size for name, size in sizes.items() if size}
    state = opt.init(KEY, problem.start, lower=problem.lower, upper=problem.upper, **sizes)
    for step in range(budget):
        if state.evals >= budget:
            return
        points, state = opt.ask(jax.random.fold_in(KEY, step), state)
        f, h, g = (np.stack([*map(counted.values(part), np.asarray(points))]) for part in range(3))
        told = {"equality": h, "inequality": g}
        state = opt.tell(state, f[:, 0], **{name: told[name] for name in sizes})


ON_VALUES = {
    "the default": default,
    "COBYLA": lambda c, most: with_scipy(c, "COBYLA", False, tol=1e-8, options={"maxiter": most}),
    "COBYQA": lambda c, most: with_scipy(c, "COBYQA", False, tol=1e-8, options={"maxfev": most}),
}


def evaluations_to_reach(solve, problem, best):
    counted = Counted(problem, best + 1e-4 * max(abs(best), 1))
    with contextlib.suppress(Reached):
        solve(counted, 500 * problem.n)
        return np.inf
    return len(counted.seen)


def ratios(ours, theirs):
    """Of the evaluations where both succeed: the geometric mean, the median, and of the sums."""
    both = np.isfinite(ours) & np.isfinite(theirs)
    each = ours[both] / theirs[both]
    found = np.exp(np.log(each).mean()), np.median(each), ours[both].sum() / theirs[both].sum()
    return [f"{ratio:.2f}" for ratio in found]


def with_slopes(problem):
    """The best known value; and for each solver its cost, or inf, and whether it lied."""
    answers = [sqp(problem), *(slsqp(problem, tolerance) for tolerance in TOLERANCES)]
    best, rows = min(problem.value(x) for x, _, _ in answers), []
    for x, evals, success in answers:
        value = problem.value(x)
        solved = value < np.inf and value <= best + 1e-5 * max(abs(best), 1)
        local = solved or (value < np.inf and problem.kkt_residual(x) < 1e-4)
        rows.append((evals if solved else np.inf, success and not local))
    return best, rows


def report(title, names, costs, lies=None):
    """`costs` has a row for each solver, and jaxstoch comes first."""
    columns = "solved", "median evaluations", "false successes"
    timing.table(title, "", *columns, "jaxstoch ÷ it: geometric mean", "median", "sum")
    for i, (name, own) in enumerate(zip(names, costs, strict=True)):
        solved = own[np.isfinite(own)]
        false = "" if lies is None else int(lies[i].sum())
        timing.row(name, len(solved), np.median(solved), false, *ratios(costs[0], own))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--others", action="store_true", help="not Hock and Schittkowski's")
    parser.add_argument("--values", action="store_true", help="also with values alone")
    parser.add_argument("--only", nargs="*", help="names of problems")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    problems = [p for p in load(not options.others) if not options.only or p.name in options.only]

    rows, reached = [], []
    for problem in problems:
        best, row = with_slopes(problem)
        rows.append(row)
        if options.values and best < np.inf:
            reached.append([evaluations_to_reach(s, problem, best) for s in ON_VALUES.values()])
        print(problem.name, f"{best:.8g}", *row, *reached[-1:], flush=True)
        jax.clear_caches()

    names = ["`SQP`", *(f"SLSQP, tolerance {tolerance}" for tolerance in TOLERANCES)]
    report(f"{len(rows)} problems, with slopes", names, *np.array(rows, float).T)
    if reached:
        costs = np.array(reached).T
        costs = np.vstack([costs, costs[1:].min(axis=0)])
        report(f"{len(reached)} problems, with values alone", [*ON_VALUES, "the better"], costs)


if __name__ == "__main__":
    main()
