"""Pictures of sweeps, fronts and runs made with `history=True`. They need the `plot` extra."""

from jaxstoch.analysis.front_plot import front
from jaxstoch.analysis.plots import convergence, diagnostic, paths
from jaxstoch.analysis.sweep_plots import importance, trials

__all__ = ["convergence", "diagnostic", "front", "importance", "paths", "trials"]
