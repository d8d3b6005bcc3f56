"""One optimizer around another."""

from jaxstoch.wrappers.finite_difference import FiniteDifference
from jaxstoch.wrappers.uncertainty import UncertaintyHandling

__all__ = ["FiniteDifference", "UncertaintyHandling"]
