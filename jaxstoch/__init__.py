"""Fast, batched optimizers on JAX."""

from jaxstoch import functions, plot
from jaxstoch.analysis.diagnosis import diagnose
from jaxstoch.analysis.sensitivity import importance
from jaxstoch.analysis.uncertainty import uncertainty
from jaxstoch.annealing import AdaptiveAnnealing, SimulatedAnnealing
from jaxstoch.api import minimize, multistart, sweep
from jaxstoch.archives.trials import Trials
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.state import State
from jaxstoch.core.status import Status
from jaxstoch.descent import (
    BFGS,
    LBFGS,
    SGD,
    SQP,
    ConjugateGradient,
    GradientDescent,
    LevenbergMarquardt,
    Newton,
    NoisyDescent,
    ProximalGradient,
)
from jaxstoch.direct import (
    MADS,
    Brent,
    CoordinateDescent,
    GoldenSection,
    NelderMead,
    Powell,
    TrustRegion,
)
from jaxstoch.minima.search import find_minima
from jaxstoch.multiobjective import MOCMAES, NSGA2
from jaxstoch.pareto.volume import hypervolume
from jaxstoch.populations import DifferentialEvolution, GeneticAlgorithm, ParticleSwarm
from jaxstoch.problem.domains import Choice, Integer, Real
from jaxstoch.problem.held import Fixed
from jaxstoch.problem.objective import Objective
from jaxstoch.restarts import BIPOP, IPOP, Auto
from jaxstoch.run.result import Result
from jaxstoch.storage.files import load, save
from jaxstoch.strategies import (
    CEM,
    CMAES,
    CSAES,
    ICEM,
    LMMAES,
    MPPI,
    NES,
    PGPE,
    SNES,
    XNES,
    ExactCMAES,
    Family,
    GridSearch,
    OnePlusOneES,
    OpenES,
    QuasiRandomSearch,
    RandomSearch,
    SepCMAES,
)
from jaxstoch.study.study import Study
from jaxstoch.study.tables import read_trials
from jaxstoch.study.training import Training
from jaxstoch.surrogates import BayesianOptimization
from jaxstoch.wrappers import FiniteDifference, UncertaintyHandling

__all__ = [
    "AdaptiveAnnealing",
    "Auto",
    "BFGS",
    "BIPOP",
    "BayesianOptimization",
    "Brent",
    "CEM",
    "CMAES",
    "CSAES",
    "Choice",
    "ConjugateGradient",
    "CoordinateDescent",
    "DifferentialEvolution",
    "ExactCMAES",
    "Family",
    "FiniteDifference",
    "Fixed",
    "GeneticAlgorithm",
    "GoldenSection",
    "GradientDescent",
    "GridSearch",
    "ICEM",
    "IPOP",
    "Integer",
    "LBFGS",
    "LMMAES",
    "MADS",
    "MOCMAES",
    "MPPI",
    "NES",
    "NSGA2",
    "NelderMead",
    "LevenbergMarquardt",
    "Newton",
    "NoisyDescent",
    "Objective",
    "OnePlusOneES",
    "OpenES",
    "Optimizer",
    "PGPE",
    "ParticleSwarm",
    "Powell",
    "ProximalGradient",
    "QuasiRandomSearch",
    "RandomSearch",
    "Real",
    "Result",
    "SGD",
    "SQP",
    "SNES",
    "SepCMAES",
    "SimulatedAnnealing",
    "State",
    "Status",
    "Study",
    "Training",
    "Trials",
    "TrustRegion",
    "UncertaintyHandling",
    "XNES",
    "diagnose",
    "find_minima",
    "functions",
    "hypervolume",
    "importance",
    "load",
    "minimize",
    "multistart",
    "plot",
    "read_trials",
    "save",
    "sweep",
    "uncertainty",
]
