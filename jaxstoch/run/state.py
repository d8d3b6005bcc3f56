"""A run in progress, and the kinds of evaluation that move it on."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxstoch.core import sampling
from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.pytree import Node
from jaxstoch.core.state import State
from jaxstoch.run.config import RunConfig
from jaxstoch.run.history import History


class Run(Node):
    """A run in progress. Its limits are in `RunConfig`, so it can go on under larger ones."""

    key: Array
    """As raw key data. A step's key depends on this and the step's number alone."""
    state: State
    history: History | None
    start_x: Array
    start_value: Array
    level: Array | None
    """With noise, a moving average of the latest values."""
    verification: Any
    """What the check has found so far: a `checking.Verification`."""
    workspace: Any = None
    """What the phase under way keeps between its evaluations, if it is not `STEP`."""
    approach: Any = None
    """With a `tolerance`, how near the run is judged to be."""

    def key_for(self, number: Array | int) -> Array:
        """The key of a step, by its number.

        The other phases have negative numbers: −1 the start, from −2 down the final estimate,
        −2³⁰ the probes of the check, and below that the restarts after it.
        """
        return sampling.fold_in(sampling.from_words(self.key), jnp.asarray(number, jnp.int32))

    def with_state(self, **changes: Any) -> Self:
        return self.replace(state=self.state.replace(**changes))

    def template(self, facts: dict[str, Any]) -> Self:
        return self.replace(workspace=...)


class EvaluationPhase(NamedTuple):
    """One reason to evaluate: the start, a step, the check or the final estimate.

    It is split around the evaluation, so that it serves a compiled loop and a host objective.
    """

    is_due: Callable[[RunConfig, Run], Array]
    ask: Callable[[RunConfig, Run], tuple[Array, Array, Any]]
    """The key and the points to evaluate, and a draft for `tell`."""
    tell: Callable[[RunConfig, Run, Any, Evaluations, Array], Run]
    """Take in the evaluations. The last argument is false for a run that only pads a batch."""
    workspace: Callable[[RunConfig, Run], Any] = lambda config, run: None
    """The `Run.workspace` with which it begins."""
    derivatives: Callable[[RunConfig], int] = lambda config: 0
    is_step: bool = False
    """If not, it uses neither the algorithm's own state nor the history."""
    repeats: Callable[[RunConfig], bool] = lambda config: True
    """If not, it evaluates at most one batch."""

    def prepare(self, config: RunConfig, run: Run) -> Run:
        ready = run.workspace is not None
        return run if ready else run.replace(workspace=self.workspace(config, run))

    def clock(self, run: Run) -> Array:
        """The count in which the host gives the length of a segment: steps, or evaluations."""
        return run.state.steps if self.is_step else run.state.evals
