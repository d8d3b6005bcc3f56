"""Evolution strategies and other methods that sample from a distribution."""

from jaxstoch.strategies.cem import CEM
from jaxstoch.strategies.cmaes import CMAES
from jaxstoch.strategies.csaes import CSAES
from jaxstoch.strategies.exact_cmaes import ExactCMAES
from jaxstoch.strategies.family import Family
from jaxstoch.strategies.grid_search import GridSearch
from jaxstoch.strategies.icem import ICEM
from jaxstoch.strategies.lm_maes import LMMAES
from jaxstoch.strategies.mppi import MPPI
from jaxstoch.strategies.nes import NES
from jaxstoch.strategies.one_plus_one import OnePlusOneES
from jaxstoch.strategies.open_es import OpenES
from jaxstoch.strategies.pgpe import PGPE
from jaxstoch.strategies.quasi_random_search import QuasiRandomSearch
from jaxstoch.strategies.random_search import RandomSearch
from jaxstoch.strategies.sep_cmaes import SepCMAES
from jaxstoch.strategies.snes import SNES
from jaxstoch.strategies.xnes import XNES

__all__ = [
    "CEM",
    "CMAES",
    "CSAES",
    "ICEM",
    "LMMAES",
    "MPPI",
    "NES",
    "PGPE",
    "SNES",
    "XNES",
    "ExactCMAES",
    "Family",
    "GridSearch",
    "OnePlusOneES",
    "OpenES",
    "QuasiRandomSearch",
    "RandomSearch",
    "SepCMAES",
]
