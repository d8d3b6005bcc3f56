"""Optimizers that run others one after another."""

from jaxstoch.restarts.auto import Auto
from jaxstoch.restarts.bipop import BIPOP
from jaxstoch.restarts.ipop import IPOP

__all__ = ["BIPOP", "IPOP", "Auto"]
