"""Evaluations per second beside the peers: `python -m benchmarks.speed [table ...]`."""

import functools
import sys

import jax
import numpy as np

import jaxstoch as js
from benchmarks import hosts
from benchmarks.timing import Program, alternate, device, rate, row, table
from benchmarks.workloads import SIGMA, WORKLOADS

BOX = {"lower": -5.0, "upper": 5.0}


def cmaes():
    table(
        "CMAES beside evosax, as a scan of steps, or by multistart (†) if that is quicker. "
        "Pairs are jaxstoch / evosax.",
        *("workload", "evaluations/s", "ratio", "floor ÷ evosax"),
        *("compile, s", "memory, MB", "final value"),
    )
    for name, load in WORKLOADS.items():
        builds = load.ours(load.cmaes), load.evosax_cmaes()
        ours, theirs = (Program(*build) for build in builds)
        compiles = ours.compile_seconds, theirs.compile_seconds
        driven = [load.driven()] if load.runs > 1 else []
        b, floor, *times = alternate([theirs, Program(*load.floor()), ours, *driven])
        assert all((call().steps == load.steps).all() for call in driven)
        a = min(times)
        row(
            f"{name}: {' × '.join(map(str, load))}",
            f"{rate(load.evals / a)} / {rate(load.evals / b)}",
            f"**{b / a:.1f}**" + " †" * (a < times[0]),
            f"{b / floor:.1f}",
            f"{compiles[0]:.2f} / {compiles[1]:.2f}",
            f"{ours.megabytes:.2g} / {theirs.megabytes:.2g}",
            f"{np.median(ours().best_value):.3g} / {np.median(theirs().best_fitness):.3g}",
        )


def drivers():
    table(
        "Time a step over the plain scan's. The driver is minimize or multistart.",
        *("workload", "driver", "driver under jit", "scan with bounds", "driver with bounds"),
    )
    for name, load in WORKLOADS.items():
        plain, bounded = (Program(*load.ours(load.cmaes, **bounds)) for bounds in ({}, BOX))
        traced = Program(lambda key, load=load: load.driven(key)(), jax.random.key(0))
        calls = [plain, load.driven(), traced, bounded, load.driven(**BOX)]
        # The drivers stop a run that has converged, as that of C does.
        each = np.array(alternate(calls, 9)) / [np.mean(call().steps) for call in calls]
        row(name, *(f"{ratio:.2f}" for ratio in each[1:] / each[0]))


def host_libraries():
    names = [library.__name__ for library in hosts.LIBRARIES]
    table(
        "One run beside host libraries: evaluations/s (final value).",
        *("workload", "jaxstoch", *names, "ratio to the fastest"),
    )
    for name, load in WORKLOADS.items():
        if load.runs == 1:
            ours = Program(*load.ours(load.cmaes))
            calls = [lambda ours=ours: ((state := ours()).evals, state.best_value)]
            calls += [functools.partial(library, load) for library in hosts.LIBRARIES]
            evals, values = np.array([call() for call in calls]).T
            rates = evals / alternate(calls, 3)
            cells = [f"{rate(r)} ({value:.3g})" for r, value in zip(rates, values, strict=True)]
            row(name, *cells, f"**{rates[0] / rates[1:].max():.1f}**")


def ask_tell():
    load = WORKLOADS["C"]._replace(steps=300)
    keys = list(jax.random.split(jax.random.key(0), load.steps))

    def ours():
        opt = js.CMAES(SIGMA)
        state = opt.init(keys[0], np.zeros(load.n, np.float32))
        for key in keys:
            points, state = opt.ask(key, state)
            state = opt.tell(state, hosts.rosenbrock(np.asarray(points)))
        return state

    table("Ask and tell from Python at n = 10, steps/s.", "jaxstoch", "pycma", "ratio")
    a, b = alternate([ours, lambda: hosts.pycma(load)], 9)
    row(rate(load.steps / a), rate(load.steps / b), f"**{b / a:.1f}**")


def other_methods():
    from benchmarks import pairs_populations, pairs_strategies

    table(
        "Other methods beside their twins in evosax: the ratio of evaluations/s, and final values.",
        *("method", "A", "jaxstoch / evosax", "B", "jaxstoch / evosax"),
    )
    for name, (ours, theirs) in (pairs_strategies.PAIRS | pairs_populations.PAIRS).items():
        cells = []
        for load in (WORKLOADS["A"], WORKLOADS["B"]):
            peer = theirs(load.n, load.population)
            a, b = Program(*load.ours(ours(load.n, load.population))), Program(*load.evosax(*peer))
            times, state = alternate([a, b], 3), a()
            more = np.mean(state.evals) / (peer[0].population_size * load.steps)
            cells.append(f"**{more * times[1] / times[0]:.1f}**")
            cells.append(f"{np.median(state.best_value):.3g} / {np.median(b().best_fitness):.3g}")
        row(name, *cells)


TABLES = {fn.__name__: fn for fn in (cmaes, drivers, host_libraries, ask_tell, other_methods)}

if __name__ == "__main__":
    print(device())
    for chosen in sys.argv[1:] or TABLES:
        TABLES[chosen]()
