"""Methods that seek the front of several objectives."""

from jaxstoch.multiobjective.mo_cmaes import MOCMAES
from jaxstoch.multiobjective.nsga2 import NSGA2

__all__ = ["MOCMAES", "NSGA2"]
