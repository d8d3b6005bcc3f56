"""Pictures of sweeps, and of runs made with `history=True`. They need the `plot` extra."""

from jaxstoch.analysis.plots import convergence, diagnostic, paths, trials

__all__ = ["convergence", "diagnostic", "paths", "trials"]
