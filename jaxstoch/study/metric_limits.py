"""The `limits` of a sweep: upper bounds on metrics in `aux`, which become constraints."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.archives.columns import name_of
from jaxstoch.core import checks
from jaxstoch.core.evaluations import feasibility_tolerance
from jaxstoch.core.pytree import PyTree, is_traced


def read_limits(limits: Any, has_aux: bool) -> dict[str, Any]:
    if limits is None:
        return {}
    if not isinstance(limits, Mapping) or not all(isinstance(name, str) for name in limits):
        raise TypeError(f'limits must be a dict such as {{"latency": 20}}, got {limits!r}.')
    if limits and not has_aux:
        raise ValueError("limits needs metrics. Return (value, aux), and say has_aux=True.")
    for name, limit in limits.items():
        checks.number(f"limits[{name!r}]", np.nan if limit is None else limit)
    return {name: own if is_traced(own) else float(own) for name, own in limits.items()}


def excesses(limits: dict[str, Any], aux: PyTree, batch: tuple[int, ...] = ()) -> Any:
    """By how much each metric is above its limit, along a last axis.

    A limit holds exactly: any positive excess is raised to twice the feasibility tolerance. To keep
    that small beside the limit, the excess over a limit below 0.01 is scaled by 0.01 / |limit|.
    """
    found = {name_of(path, "aux"): leaf for path, leaf in jax.tree.leaves_with_path(aux)}
    lib: Any = jnp if is_traced((found, limits)) else np
    columns = [np.zeros((*batch, 0))]
    for name, limit in limits.items():
        if name not in found or np.shape(found[name]) != batch or isinstance(found[name], str):
            raise ValueError(
                f"limits has {name!r}, which is no number in aux. That holds {list(found)}."
            )
        metric = lib.asarray(found[name])
        # A limit of 0.1 is met by 0.1 in the metric's own precision.
        excess = (metric - limit if metric.dtype.kind == "f" else metric.astype(float) - limit)[
            ..., None
        ]
        excess = excess / lib.where(limit == 0, 1, lib.minimum(100 * abs(limit), 1))
        least = 2 * feasibility_tolerance(np.dtype(np.float32))
        columns.append(lib.where(excess > 0, lib.maximum(excess, least), excess).astype(float))
    return lib.concatenate(columns, axis=-1)
