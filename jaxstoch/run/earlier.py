"""An earlier state, given as the start of a run."""

from typing import Any

from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.state import State
from jaxstoch.core.stepping.call_arguments import check_state
from jaxstoch.run.result import Result


def refuse_result(params: Any) -> None:
    if isinstance(params, Result):
        raise TypeError("params is a Result. Pass its params, or its state for a warm start.")


def read_earlier(optimizer: Optimizer, params: Any, stacked: bool, objectives: int) -> State | None:
    """`params`, if that is a state to warm-start."""
    if not isinstance(params, State):
        return None
    if stacked:
        raise TypeError(
            "params is a State, which only minimize warm-starts. Pass its best_params, or call "
            "minimize under jax.vmap."
        )
    check_state(optimizer, params)
    if params.space.objectives != objectives:
        raise ValueError(
            f"params is a State for {params.space.objectives} objectives, and f has {objectives}. "
            "Start from its best_params."
        )
    state = params.replace(asked=None)
    if optimizer.restarts and state.method is not None:  # A run begins with the first stage.
        return state.replace(method=state.method.parked())
    return state
