"""What an optimizer needs and does. The run layer reads these, never its class."""

from typing import Any


class Declarations:
    """An algorithm overrides those that apply to it, as properties or as class attributes."""

    @property
    def derivatives(self) -> int:
        """1 if `update` needs gradients, 2 if also Hessians."""
        return 0

    @property
    def needs_residuals(self) -> bool:
        """Whether `update` reads `told.residuals`. Its state must not depend on their number."""
        return False

    @property
    def proximal(self) -> bool:
        """Whether `update` reads `told.penalty`. Such a method examines its own claim of
        convergence where there is a penalty or a `projection`, as the check would be misled.
        """
        return False

    @property
    def projection(self) -> Any:
        """The map onto a set that all its points lie in; after `for_layout`, one of flat points."""
        return None

    @property
    def heeds_tolerance(self) -> bool:
        """Whether `update` reads `told.tolerance`. If not, the run judges when that is met."""
        return False

    @property
    def keeps_curvature(self) -> bool:
        """Whether it has exact gradients at its iterate, and room for a `Curvature`."""
        return False

    @property
    def smooth(self) -> bool:
        """Whether the method relies on slopes, and so cannot search discrete leaves."""
        return self.derivatives > 0

    @property
    def noisy(self) -> bool:
        """Whether the method takes the objective to be stochastic."""
        return False

    @property
    def asks_start(self) -> bool:
        """Whether the first batch holds the start, so that a run need not evaluate it."""
        return False

    @property
    def asks_estimate(self) -> bool:
        """Whether `estimate` is always an evaluated point, so that a run need not evaluate it."""
        return False

    @property
    def keeps_integers(self) -> bool:
        """Whether integer leaves of `params` stay integers."""
        return False

    @property
    def searches_all_numbers(self) -> bool:
        """Whether the user draws the points, so that masks and counters are searched too."""
        return self.keeps_integers

    @property
    def learns_covariance(self) -> bool:
        """Whether it samples from a full covariance that it adapts, and so can follow a kink."""
        return False

    @property
    def restarts(self) -> bool:
        """Whether it is a `RestartSchedule`, whose state changes form between runs."""
        return False

    @property
    def handles_constraints(self) -> bool:
        """Whether it reads `told.constraints`. If not, an augmented Lagrangian is put around it."""
        return False

    @property
    def handles_objectives(self) -> bool:
        """Whether it can seek a front. It then reads `told.columns`, or no values at all."""
        return False

    @property
    def default_objectives(self) -> int:
        """The number of objectives that `init` assumes if it is given none."""
        return 1

    @property
    def asynchronous(self) -> bool:
        """Whether it is an `AsynchronousOptimizer`, which needs no whole generations."""
        return False
