"""Runs a function of small arrays under `vmap` with the batch as their last axis.

`vmap` puts the batch first. A CPU then loops over rows of a few numbers, which fill no vector
register, and a sum along such a row costs more than all the arithmetic around it. With the batch
last, every operation is on long rows. So the function's jaxpr is evaluated here in that layout.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import xla

Function = TypeVar("Function", bound=Callable[..., Any])

_TILE = 64
"""Runs that are computed together. They stay in the cache, and a loop waits only for these."""
_FEWEST = 16
_ELEMENTWISE = """abs add and convert_element_type div eq floor ge gt integer_pow is_finite le lt
max min mul ne neg not or pow select_n sign sqrt square stop_gradient sub"""
_REDUCTIONS = "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"
# XLA hands the reductions that it recognizes to a library, which is ten times slower on these.
_DISGUISED: dict[str, tuple[float, Callable[[Array, Array], Array]]] = {
    "reduce_sum": (0, lambda a, b: a - -b),
    "reduce_max": (-np.inf, lambda a, b: -lax.min(-a, -b)),
    "reduce_min": (np.inf, lambda a, b: -lax.max(-a, -b)),
}


class _Value(NamedTuple):
    array: Array
    mapped: bool

    def spread(self, shape: tuple[int, ...], count: int) -> Array:
        """Broadcast to `shape`, and then the batch."""
        rank = jnp.ndim(self.array) - self.mapped
        axes = (*range(rank), len(shape)) if self.mapped else tuple(range(rank))
        return lax.broadcast_in_dim(self.array, (*shape, count), axes)


def with_batch_last(fn: Function) -> Function:
    """`fn`, a function of pytrees of arrays that closes over none, with this form under `vmap`."""
    alone = jax.jit(fn)

    @jax.jit
    def in_tiles(args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), args)
        closed, form = jax.make_jaxpr(alone, return_shape=True)(*one)
        count = len(leaves[0])
        tiles = -(-count // _TILE)
        size = -(-count // tiles)

        def tiled(a: Array) -> Array:
            a = jnp.concatenate([a, a[: tiles * size - count]]).reshape(tiles, size, *a.shape[1:])
            return jnp.moveaxis(a, 1, -1)

        found = lax.map(lambda part: _on_mapped(closed, part, size), [*map(tiled, leaves)])
        found = [jnp.moveaxis(a, -1, 1).reshape(tiles * size, *a.shape[1:-1]) for a in found]
        return jax.tree.unflatten(jax.tree.structure(form), [a[:count] for a in found])

    def rule(count: int, mapped: Any, *args: Any) -> tuple[Any, Any]:
        args = xla.all_mapped(count, tuple(mapped), args)
        found = in_tiles(args) if count >= _FEWEST else jax.vmap(alone)(*args)
        return found, jax.tree.map(lambda _: True, found)

    special = jax.custom_jvp(xla.with_batching_rule(alone, rule))
    special.defjvp(functools.partial(jax.jvp, alone))

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        return (special if xla.on_cpu() and xla.reads_jaxprs() else alone)(*args)

    return call  # type: ignore[return-value]


def _on_mapped(closed: Any, arrays: Sequence[Array], count: int) -> list[Array]:
    """The results of a closed jaxpr, where they and all its inputs have the batch."""
    found = _evaluate(closed, [_Value(a, True) for a in arrays], count)
    return [v.spread(aval.shape, count) for v, aval in zip(found, closed.out_avals, strict=True)]


def _evaluate(closed: Any, inputs: Sequence[_Value], count: int) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {var: _Value(c, False) for var, c in zip(jaxpr.constvars, closed.consts, strict=True)}

    def read(atom: Any) -> _Value:
        return _Value(atom.val, False) if hasattr(atom, "val") else known[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, [*map(read, equation.invars)], count)
        known |= zip(equation.outvars, results, strict=True)
    return [*map(read, jaxpr.outvars)]


def _apply(equation: Any, operands: list[_Value], count: int) -> list[_Value]:
    name, params, shape = equation.primitive.name, equation.params, equation.outvars[0].aval.shape
    arrays = [each.array for each in operands]

    def bind(*arrays: Array) -> list[Array]:
        found = equation.primitive.bind(*arrays, **params)
        return found if equation.primitive.multiple_results else [found]

    if name in ("jit", "pjit"):
        return _evaluate(params["jaxpr"], operands, count)
    if name == "custom_jvp_call":
        return _evaluate(params["call_jaxpr"], operands, count)
    if not any(each.mapped for each in operands):
        return [_Value(a, False) for a in bind(*arrays)]

    if name in _ELEMENTWISE.split():
        found = bind(*(each.spread(shape, count) for each in operands))
    elif name in _DISGUISED and jnp.issubdtype(arrays[0].dtype, jnp.floating):
        first, combine = _DISGUISED[name]
        found = [lax.reduce(arrays[0], np.array(first, arrays[0].dtype), combine, params["axes"])]
    elif name in _REDUCTIONS:
        found = bind(*arrays)
    elif name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        found = [lax.broadcast_in_dim(arrays[0], (*shape, count), axes)]
    elif name == "while":
        pairs = zip(operands, equation.invars, strict=True)
        found = _loop(params, [each.spread(var.aval.shape, count) for each, var in pairs], count)
    else:  # Right for any operation, at the cost of two transposes.
        found = jax.vmap(bind, [-1 if each.mapped else None for each in operands], -1)(*arrays)
    return [_Value(a, True) for a in found]


def _loop(params: dict[str, Any], arrays: list[Array], count: int) -> list[Array]:
    """A `while_loop`, in which the runs that have ended stand still."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(carry: list[Array]) -> Array:
        return _on_mapped(params["cond_jaxpr"], arrays[:first] + carry, count)[0]

    def body(both: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        live, carry = both
        stepped = _on_mapped(params["body_jaxpr"], arrays[first:second] + carry, count)
        pairs = zip(stepped, carry, strict=True)
        carry = [lax.select(jnp.broadcast_to(live, old.shape), new, old) for new, old in pairs]
        return goes_on(carry), carry

    start = goes_on(arrays[second:]), arrays[second:]
    return lax.while_loop(lambda both: jnp.any(both[0]), body, start)[1]
