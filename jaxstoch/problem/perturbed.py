"""Runs a function of perturbed matrices W + ABᵀ without forming them.

A product becomes xW + (xA)Bᵀ, so under `vmap` all candidates share the one large product. The
factors pass through control flow, transposes, slices and lookups. Any other operation gets the
matrix, which is slower but gives the same result.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstoch.core import jaxprs
from jaxstoch.core.jaxprs import Operation
from jaxstoch.core.pytree import Node, PyTree
from jaxstoch.core.xla import no_inline


class Perturbed(Node):
    """The array `base + sum(a * b, axis=-1)`.

    The factors have the axes of `base`, with length 1 where they do not vary, and then the rank.
    """

    base: Array
    a: Array
    b: Array

    def formed(self) -> Array:
        return self.base + jnp.sum(self.a * self.b, axis=-1)

    def moved(self, base: Array, fn: Callable[[Array], Array]) -> "Perturbed":
        """With a new base, and with `fn` applied to each column of the factors."""
        return Perturbed(base, *map(jax.vmap(fn, -1, -1), (self.a, self.b)))


def call(fn: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`fn(*inputs)`, where some leaves are `Perturbed` and `fn` takes them for arrays."""
    leaves, structure = jax.tree.flatten(inputs, _is_perturbed)

    def of_leaves(*own: Any) -> PyTree:
        return fn(*jax.tree.unflatten(structure, own))

    if not jaxprs.reads_jaxprs():
        return of_leaves(*_formed(leaves))
    jaxpr, returned = jax.make_jaxpr(of_leaves, return_shape=True)(*_bases(leaves))
    return jax.tree.unflatten(jax.tree.structure(returned), _formed(_run(jaxpr, *leaves)))


def _is_perturbed(value: Any) -> bool:
    return isinstance(value, Perturbed)


def _formed(values: Any) -> list[Any]:
    return [each.formed() if _is_perturbed(each) else each for each in values]


def _bases(values: Any) -> list[Any]:
    return [each.base if _is_perturbed(each) else each for each in values]


def _run(jaxpr: Any, *inputs: Any) -> list[Any]:
    return jaxprs.interpret(jaxpr, inputs, _apply)


def _apply(operation: Operation, operands: list[Any]) -> list[Any]:
    """Run an operation by its rule; on formed matrices if it has none, or that returns `None`."""
    rule = _RULES.get(operation.name) if any(map(_is_perturbed, operands)) else None
    results = rule(operation, *operands) if rule else None
    return operation.run(*_formed(operands)) if results is None else results


def _product(operation: Operation, left: Any, right: Any) -> list[Any]:
    if _is_perturbed(left) and _is_perturbed(right):
        smaller = left.base.size < right.base.size
        left, right = (left.formed(), right) if smaller else (left, right.formed())
    # Fused with each other, these products take several times as long on a CPU.
    (shared,) = no_inline(operation.run)(*_bases([left, right]))

    # The axes are numbered, as `einsum` takes them.
    contracted, batch = operation.params["dimension_numbers"]
    counts = [each.ndim for each in _bases([left, right])]
    paired = dict(zip(contracted[1] + batch[1], contracted[0] + batch[0], strict=True))
    own, other = [*range(counts[0])], [paired.get(i, counts[0] + i) for i in range(counts[1])]
    result = [*batch[0], *(i for i in own + other if i not in paired.values())]
    (matrix, axes), x = ((left, own), (right, other))[:: 1 if _is_perturbed(left) else -1]

    def numbered(factor: Array) -> tuple[Array, list[int]]:
        varies = [i for i, size in enumerate(matrix.base.shape) if factor.shape[i] == size]
        still = tuple(i for i in range(len(axes)) if i not in varies)
        return jnp.squeeze(factor, still), [*(axes[i] for i in varies), sum(counts)]

    # The factor that shares an axis with x goes first. The other then only scales the result.
    last, first = sorted(
        map(numbered, (matrix.a, matrix.b)), key=lambda f: len({*f[1]} - {*result})
    )
    every = [*result, *(i for i in last[1] if i not in result)]
    kept = [i for i in every if i in x[1] + first[1]]
    small = no_inline(lambda u, v: jnp.einsum(u, x[1], v, first[1], kept))(x[0], first[0])
    terms = _aligned(small, kept, every) * _aligned(*last, every)
    return [shared + jnp.sum(terms, range(len(result), len(every))).astype(shared.dtype)]


def _aligned(array: Array, own: list[int], every: list[int]) -> Array:
    """`array` with `every` axis in that order, and length 1 in those that are not its `own`."""
    ordered = array.transpose([own.index(i) for i in every if i in own])
    return jnp.expand_dims(ordered, [place for place, i in enumerate(every) if i not in own])


def _transpose(operation: Operation, matrix: Perturbed) -> list[Any]:
    order = operation.params["permutation"]
    return [matrix.moved(operation.run(matrix.base)[0], lambda factor: factor.transpose(order))]


def _reshape(operation: Operation, matrix: Any, *sizes: Any) -> list[Any] | None:
    """Keeps the factors only if the operation just adds or drops axes of length 1."""
    (base,), old = operation.run(matrix.base), matrix.base.shape
    same = [size for size in base.shape if size != 1] == [size for size in old if size != 1]
    if not same or (operation.name == "reshape" and operation.params["dimensions"]):
        return None

    def reshaped(factor: Array) -> Array:
        lengths = (own for own, size in zip(factor.shape, old, strict=True) if size != 1)
        return factor.reshape([1 if size == 1 else next(lengths) for size in base.shape])

    return [matrix.moved(base, reshaped)]


def _slice(operation: Operation, matrix: Perturbed) -> list[Any]:
    params = operation.params
    strides = params["strides"] or [1] * matrix.base.ndim
    parts = [*map(slice, params["start_indices"], params["limit_indices"], strides)]

    def sliced(factor: Array) -> Array:
        lengths = zip(parts, factor.shape, matrix.base.shape, strict=True)
        return factor[tuple(part if own == size else slice(None) for part, own, size in lengths)]

    return [matrix.moved(operation.run(matrix.base)[0], sliced)]


def _dynamic_slice(operation: Operation, matrix: Perturbed, *starts: Array) -> list[Any]:
    def sliced(factor: Array) -> Array:
        sizes = [*map(min, operation.params["slice_sizes"], factor.shape)]
        return lax.dynamic_slice(factor, starts, sizes, allow_negative_indices=False)

    return [matrix.moved(operation.run(matrix.base, *starts)[0], sliced)]


def _gather(operation: Operation, matrix: Perturbed, indices: Array) -> list[Any] | None:
    params, shape = operation.params, matrix.base.shape
    numbers = params["dimension_numbers"]

    def is_indexed(factor: Array) -> bool:
        return all(factor.shape[i] == shape[i] for i in numbers.start_index_map)

    def gathered(factor: Array) -> Array:
        # What is filled in for an index out of range must not be perturbed.
        mode = params["mode"] if is_indexed(factor) else "clip"
        sizes = [*map(min, params["slice_sizes"], factor.shape)]
        return lax.gather(factor, indices, numbers, sizes, mode=mode, fill_value=0)

    if numbers.operand_batching_dims or not (is_indexed(matrix.a) or is_indexed(matrix.b)):
        return None
    return [matrix.moved(operation.run(matrix.base, indices)[0], gathered)]


def _scaled(operation: Operation, *operands: Any) -> list[Any] | None:
    """Keeps the factors only if the matrix is multiplied or divided by a scalar."""
    flipped = operation.name == "mul" and not _is_perturbed(operands[0])
    matrix, number = operands[::-1] if flipped else operands
    if _is_perturbed(number) or jnp.ndim(number):
        return None
    a = matrix.a * number if operation.name == "mul" else matrix.a / number
    return [Perturbed(operation.run(*_bases(operands))[0], a, matrix.b)]


def _unchanged(operation: Operation, matrix: Perturbed) -> list[Any] | None:
    (base,) = operation.run(matrix.base)
    return [matrix.replace(base=base)] if base.dtype == matrix.base.dtype else None


def _inlined(operation: Operation, *operands: Any) -> list[Any]:
    return _run(operation.bodies[0], *operands)


def _cond(operation: Operation, index: Array, *operands: Any) -> list[Any]:
    branches = [lambda body=body: _formed(_run(body, *operands)) for body in operation.bodies]
    if any(jaxprs.has_effects(b) or jaxprs.work_of(b) == math.inf for b in operation.bodies):
        return lax.switch(index, branches)
    # `vmap` would run all branches too, but with a copy of each matrix for every candidate.
    results = zip(*(branch() for branch in branches), strict=True)
    return [lax.select_n(index, *each) for each in results]


def _scan(operation: Operation, *operands: Any) -> list[Any]:
    params, (fixed, carried) = operation.params, operation.scan_parts()

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _formed(_run(params["jaxpr"], *operands[:fixed], *carry, *rows))
        return results[:carried], results[carried:]

    length = params["length"]
    rows = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (length, *a.shape[1:])), [*operands[fixed + carried :]]
    )
    first = _formed(operands[fixed : fixed + carried])
    last, stacked = lax.scan(step, first, rows, length, params["reverse"], params["unroll"])
    return last + stacked


def _while(operation: Operation, *operands: Any) -> list[Any]:
    params = operation.params
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: _run(params["cond_jaxpr"], *operands[:tested], *carry)[0],
        lambda carry: _formed(_run(params["body_jaxpr"], *operands[tested:fixed], *carry)),
        _formed(operands[fixed:]),
    )


_NAMES: dict[Callable[..., list[Any] | None], str] = {
    _product: "dot_general",
    _transpose: "transpose",
    _reshape: "reshape squeeze broadcast_in_dim",
    _slice: "slice",
    _dynamic_slice: "dynamic_slice",
    _gather: "gather",
    _scaled: "mul div",
    _unchanged: "convert_element_type copy name",
    _inlined: "jit closed_call custom_jvp_call custom_vjp_call remat remat2",
    _cond: "cond",
    _scan: "scan",
    _while: "while",
}
_RULES = {name: rule for rule, names in _NAMES.items() for name in names.split()}
