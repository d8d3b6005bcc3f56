"""Local methods that use gradients."""

from jaxstoch.descent.bfgs import BFGS
from jaxstoch.descent.conjugate import ConjugateGradient
from jaxstoch.descent.gradient import GradientDescent
from jaxstoch.descent.lbfgs import LBFGS
from jaxstoch.descent.levenberg_marquardt import LevenbergMarquardt
from jaxstoch.descent.newton import Newton
from jaxstoch.descent.noisy import NoisyDescent
from jaxstoch.descent.proximal_gradient import ProximalGradient
from jaxstoch.descent.sgd import SGD
from jaxstoch.descent.sqp import SQP

__all__ = [
    "BFGS",
    "LBFGS",
    "SGD",
    "SQP",
    "ConjugateGradient",
    "GradientDescent",
    "LevenbergMarquardt",
    "Newton",
    "NoisyDescent",
    "ProximalGradient",
]
