"""One CMA-ES run of a workload in each host library. Each returns its evaluations and best value.

All get a NumPy objective: for a whole population if the library can ask for one. They may stop
early, so their rates count the evaluations that they made.
"""

from importlib.util import find_spec

import numpy as np

from benchmarks.workloads import SIGMA


def rosenbrock(x):
    head = x[..., :-1]
    return (100 * (x[..., 1:] - head * head) ** 2 + (1 - head) ** 2).sum(-1)


def pycma(load):
    import cma

    options = {"popsize": load.population, "seed": 1, "verbose": -9}
    es = cma.CMAEvolutionStrategy(np.zeros(load.n), SIGMA, options)
    while es.countiter < load.steps and es.best.f > 1e-12:
        points = es.ask()
        es.tell(points, rosenbrock(np.array(points)).tolist())
    return es.countevals, es.best.f


def modcma(load):
    from modcma import c_maes

    c_maes.utils.set_seed(1)
    modules = c_maes.parameters.Modules()
    modules.active = True
    settings = c_maes.parameters.Settings(
        load.n, modules, 1e-12, load.steps, load.evals, SIGMA, load.population, x0=np.zeros(load.n)
    )
    es = c_maes.ModularCMAES(c_maes.Parameters(settings))
    es.run(rosenbrock)
    return es.p.stats.evaluations, es.p.stats.global_best.y


def fcmaes(load):
    from fcmaes.cmaescpp import ACMA_C

    es = ACMA_C(
        load.n,
        x0=np.zeros(load.n),
        input_sigma=SIGMA,
        popsize=load.population,
        max_evaluations=load.evals,
        normalize=False,
        rg=np.random.default_rng(1),
    )
    evals, best = 0, np.inf
    while evals < load.evals and best > 1e-12:
        values = rosenbrock(np.asarray(es.ask()))
        es.tell(values)
        evals, best = evals + len(values), min(best, values.min())
    return evals, best


LIBRARIES = [pycma, modcma, fcmaes] if find_spec("modcma") else [pycma, fcmaes]
