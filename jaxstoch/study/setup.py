"""The arguments that `sweep` and `Study` share, checked."""

from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.asynchronous import AsynchronousOptimizer
from jaxstoch.core.optimizer import Optimizer, check_optimizer
from jaxstoch.core.pytree import PyTree
from jaxstoch.core.stepping.call_arguments import read_start
from jaxstoch.core.unit_cube import variables
from jaxstoch.multiobjective import NSGA2
from jaxstoch.problem import nesting
from jaxstoch.problem.bounds import Bounds
from jaxstoch.problem.domains import Domain
from jaxstoch.problem.held import partition
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.senses import Maximize, signed
from jaxstoch.strategies import SepCMAES
from jaxstoch.study.generations import Generations
from jaxstoch.surrogates.bayesian_optimization import MAX_VARIABLES, BayesianOptimization


class Known(NamedTuple):
    """Points whose values the user gave, with the user's sign."""

    x: Array
    values: Array
    inside: Array
    """Whether a point lies in the space. The others are ignored."""
    stopped: Array
    """Whether its value is that of a trial that was stopped early."""
    aux: PyTree = None
    constraints: Any = None
    """A column for each inequality and limit of a sweep."""


class Setup(NamedTuple):
    """The space, the optimizer and the settings of a search, without the objective."""

    key: Array
    optimizer: Optimizer
    x: Array
    bounds: Bounds
    has_start: np.ndarray
    """For each leaf, whether the user gave its start."""
    first: Any = ()
    """Flat points."""
    known: Known | None = None
    maximize: Maximize = False
    objectives: int = 1
    stochastic: bool = False
    shared_key: bool = False
    rungs: tuple[int, ...] = ()
    """The rounds after which trials are compared, if they have rounds."""
    inequalities: int | None = None
    """How many values the inequality has; `None` if the first trial will show that."""
    limits: dict[str, float] = {}
    needs_carry: bool = False
    """Whether only a trial of this study can win, and no known point."""

    @classmethod
    def of(
        cls, key: Array, space: PyTree, optimizer: Optimizer | None, objectives: int = 1
    ) -> "Setup":
        _check_space(space)
        optimizer = _read_optimizer(optimizer, space, objectives).for_objectives(objectives)
        x, bounds = read_start(optimizer, space, None, None, None)
        given = jax.tree.leaves(nesting.expanded(space) if bounds.layout.nested else space)
        starts = (leaf.start is not None for leaf in given if isinstance(leaf, Domain))
        has_start = [leaf.domain is None or next(starts) for leaf in bounds.layout.leaves]
        return cls(key, optimizer, x, bounds, np.array(has_start), objectives=objectives)

    @property
    def layout(self) -> Layout:
        return self.bounds.layout

    @property
    def offset(self) -> int:
        """The row of the first trial, which follows the known points."""
        return len(self.known.x) if self.known else 0

    @property
    def noisy(self) -> bool:
        return self.stochastic or self.optimizer.noisy

    def signed(self, values: Any) -> Any:
        """Takes the user's values to those that are minimized, and back."""
        return signed(values, self.maximize)

    @property
    def rounds(self) -> int | None:
        return self.rungs[-1] if self.rungs else None

    @property
    def settings(self) -> dict[str, Any]:
        """See `Ledger.settings`."""
        limits = {} if self.inequalities is None else {"limits": self.limits}
        several = {"objectives": self.objectives} if self.objectives > 1 else {}
        return {"maximize": self.maximize, "rounds": self.rounds} | limits | several

    def asynchronous(self, constraints: int) -> AsynchronousOptimizer:
        """The optimizer, in a form that gives single points under so many constraints."""
        if self.optimizer.asynchronous:
            return cast(AsynchronousOptimizer, self.optimizer)
        sizes = (0, constraints) if constraints else None
        return Generations(self.optimizer.constrained(sizes, self.objectives))


def trial_keys(key: Array, rows: Any, shared: bool) -> Array:
    """The objective's key for each of these rows, from the words of the search's own."""
    noise_key = sampling.fold_in(sampling.from_words(key), np.uint32(2**32 - 1))
    return sampling.fold_in(noise_key, 0 * rows if shared else rows)


def _check_space(space: PyTree) -> None:
    """A plain number among ranges is far more often meant as a constant than as a start."""
    leaves = jax.tree.leaves_with_path(partition(space, all_numbers=False)[0])
    if any(isinstance(leaf, Domain) for _, leaf in leaves):
        for path, leaf in leaves:
            if isinstance(leaf, int | float):
                raise TypeError(
                    f"space{jax.tree_util.keystr(path)} is {leaf!r}, which has no range. Write "
                    f"Real, Integer or Choice to search it, or Fixed({leaf!r}) to hold it still."
                )


def _read_optimizer(optimizer: Optimizer | None, space: PyTree, objectives: int) -> Optimizer:
    if optimizer is None:
        modelled = variables(Layout.of(space)).size <= MAX_VARIABLES
        return BayesianOptimization() if modelled else NSGA2() if objectives > 1 else SepCMAES()
    check_optimizer("optimizer", optimizer)
    if optimizer.derivatives:
        raise ValueError(
            f"optimizer must need no gradient in a sweep, got {optimizer.name}. Leave it out, or "
            "use minimize."
        )
    if optimizer.needs_residuals:
        raise ValueError(
            f"optimizer must need no residuals in a sweep, which keeps only values; got "
            f"{optimizer.name}. Leave it out, or use minimize."
        )
    return optimizer
