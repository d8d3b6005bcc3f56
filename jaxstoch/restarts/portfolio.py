"""The methods that `Auto` has for a problem of a given size and kind."""

from jaxstoch.core.optimizer import Optimizer
from jaxstoch.descent.levenberg_marquardt import LevenbergMarquardt
from jaxstoch.direct.trust_region import TrustRegion
from jaxstoch.problem.space import Space
from jaxstoch.restarts.quasi_newton import QuasiNewton
from jaxstoch.strategies.cmaes import CMAES
from jaxstoch.strategies.constants import default_population
from jaxstoch.strategies.sep_cmaes import SepCMAES
from jaxstoch.wrappers.finite_difference import FiniteDifference
from jaxstoch.wrappers.uncertainty import UncertaintyHandling

_MODELS_UP_TO = 9
"""Up to this many parameters `TrustRegion` fits a full quadratic; beyond, `QuasiNewton` is
better."""
_CONSTRAINED_MODELS_UP_TO = 40
"""With constraints, the limit for `TrustRegion`: beyond it a step outlasts most objectives."""
MATRICES_UP_TO = 200
"""Beyond this many parameters, no stage keeps an n × n matrix, unless there are residuals."""
_FITS_UP_TO = 2000
"""With residuals, the limit for `LevenbergMarquardt`."""


def uses_local_method(space: Space) -> bool:
    most = MATRICES_UP_TO if space.constraints is None else _CONSTRAINED_MODELS_UP_TO
    most = _FITS_UP_TO if fits(space) else most
    return space.n <= most and not (space.noisy or space.layout.discrete)


def uses_sqp(space: Space) -> bool:
    smooth = not (space.noisy or space.layout.discrete)
    return space.constraints is not None and space.n <= MATRICES_UP_TO and smooth


def has_local_runs(space: Space) -> bool:
    return uses_local_method(space) or uses_sqp(space)


def uses_axis_search(space: Space) -> bool:
    """Whether to search along the axes. It is futile where constraints couple the coordinates."""
    return uses_local_method(space) and space.constraints is None and space.n <= MATRICES_UP_TO


def fits(space: Space) -> bool:
    """Whether the local method works on residuals."""
    return space.least_squares and space.constraints is None


def local_method(space: Space) -> Optimizer:
    """The local method. `QuasiNewton` never reports the `CONVERGED` that a Lagrangian needs."""
    if fits(space):
        return FiniteDifference(LevenbergMarquardt())
    modelled = space.n <= _MODELS_UP_TO or space.constraints is not None
    return TrustRegion() if modelled else QuasiNewton()


def first_global_stage(space: Space) -> int:
    """The number of the first of `global_stages`, among all the stages."""
    return uses_local_method(space) + uses_axis_search(space)


def global_stages(space: Space) -> list[Optimizer]:
    # Each stage compiles, so the population grows in few, large steps.
    least = default_population(space.n)
    if uses_local_method(space) and space.n <= MATRICES_UP_TO:
        # The local search has already solved the easy problems, so `CMAES` begins with a larger
        # population. Mirrored sampling speeds that up, but would narrow the search of the still
        # larger ones.
        return [CMAES(population=k * least, mirrored=k == 2) for k in (2, 8, 32)]
    plain: list[Optimizer] = [CMAES(population=k * least) for k in (1, 4, 16)]
    if space.n > MATRICES_UP_TO:
        # Two test points adapt σ in a few steps, and a path in about n. Noise would mislead them.
        exact = not (space.noisy or space.layout.discrete or space.constraints)
        rule = "two_point" if exact else "cumulative"
        plain = [SepCMAES(step_size_rule=rule), SepCMAES(population=4 * least)]
    return [UncertaintyHandling(each) if space.noisy else each for each in plain]
