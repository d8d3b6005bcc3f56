"""What `uncertainty` returns, and the table as which it prints."""

import collections
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.analysis.errors.covariance import Flaw
from jaxstoch.archives.trials import take
from jaxstoch.core import printing
from jaxstoch.core.pytree import Node, PyTree, is_traced, static
from jaxstoch.problem import nesting
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.held import Fixed
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.leaves import Leaf

_MOST_ROWS, _MOST_PAIRS, _STRONG = 30, 5, 0.5
_CAUSES = {
    Flaw.FAILED: "The run failed. See its message.",
    Flaw.NO_SLOPE: (
        "The derivatives are not finite; or, for a host function, its differences agree at no "
        "step, as when it is noisy."
    ),
    Flaw.MISCOUNTED: (
        "count must be at least the number of residuals that are not zero, and at most that of "
        "all. A complex one counts as two."
    ),
    Flaw.FEW_POINTS: (
        "There are no more data points than parameters, so their scatter is unknown. Divide the "
        "residuals by their errors, and pass absolute=True."
    ),
    Flaw.FEW_INLIERS: (
        "Too few residuals lie within loss_scale. Set it to about twice the scatter of the good "
        "points, or start nearer to the answer."
    ),
    Flaw.NO_MINIMUM: (
        "params is not at a smooth minimum of f. Pass the f and the args of the run, or raise its "
        "limits."
    ),
}


class Uncertainty(Node):
    """The standard errors of a result. A pytree, so it can leave `jit` and `vmap`."""

    x: Array
    flat_errors: Array
    correlation: Array
    flaw: Array
    layout: Layout = static()

    @property
    def errors(self) -> PyTree:
        layout, batch = self.layout, self.x.shape[:-1]
        values = [_for_leaf(leaf, self.flat_errors[..., leaf.part]) for leaf in layout.leaves]
        if layout.nested:
            chosen = layout.revealed(layout.numeric(self.x))
            selects = [path[-1:] == (nesting.Branch(None),) for path in layout.paths]
            values = [c if s else v for v, c, s in zip(values, chosen, selects, strict=True)]
        if (frame := layout.frame) is None:
            tree = layout.structure.unflatten(values)
        else:
            tree = frame.around(values, frame.zeros(), batch, marked=True)
            if any(map(_is_fixed, jax.tree.leaves(tree, _is_fixed))):
                tree = jax.tree.map(_without_error, tree, is_leaf=_is_fixed)
        return nesting.filled(tree) if layout.nested else tree

    @property
    def covariance(self) -> Array:
        errors = self.flat_errors
        products = errors[..., :, None] * errors[..., None, :]
        diagonal = jnp.broadcast_to(jnp.eye(self.layout.size, dtype=bool), products.shape)
        return jnp.where(diagonal | (products == 0), products, products * self.correlation)

    def __getitem__(self, index: Any) -> "Uncertainty":
        if not np.ndim(self.flaw):
            raise TypeError("These are the errors of one run, with no index. Use errors.")
        return take(self, index, len(self.flaw))

    def __repr__(self) -> str:
        if not printing.is_readable(self, self.flaw) or is_traced(self.flaw):
            return f"Uncertainty(flat_errors={self.flat_errors!r}, ...)"
        layout, flaws = self.layout, np.ravel(self.flaw)
        discrete, logs = layout.mask(Integer, Choice), layout.logarithmic()
        x, errors = (
            np.array(a, float).reshape(-1, layout.size) for a in (self.x, self.flat_errors)
        )
        x[:, logs] = np.exp(x[:, logs])
        shown, single = np.flatnonzero(~discrete), not self.flaw.ndim
        cells = [("", "value", "error", "") if single else ("", "median", "median error", "")]
        for i in shown[:_MOST_ROWS]:
            finite = np.isfinite(errors[:, i])
            if single:
                row = _row(x[0, i], errors[0, i], bool(flaws[0]))
            else:
                kept = [np.median(a[finite, i]) if finite.any() else np.nan for a in (x, errors)]
                note = "" if finite.all() else f"none in {np.sum(~finite):,}"
                row = *_row(kept[0], kept[1], True)[:2], note
            cells.append((layout.name_of(i), *row))
        name, value, error = (max(len(row[k]) for row in cells) for k in range(3))
        lines = [f"{a:<{name}}  {b:>{value}}  {c:>{error}}  {d}".rstrip() for a, b, c, d in cells]
        lines += [f"and {len(shown) - _MOST_ROWS:,} more"] * (len(shown) > _MOST_ROWS)
        if single:
            lines += self._strongest()
        for flaw, count in collections.Counter(flaws[flaws > 0].tolist()).most_common():
            lines.append(f"No errors{f' in {count:,}' * (not single)}: {_CAUSES[Flaw(flaw)]}")
        return "\n  ".join(["Standard errors" + f" of {len(flaws):,} runs" * (not single), *lines])

    def _strongest(self) -> list[str]:
        pairs, name = np.triu(np.nan_to_num(np.asarray(self.correlation)), 1), self.layout.name_of
        order = np.unravel_index(np.argsort(-np.abs(pairs), None)[:_MOST_PAIRS], pairs.shape)
        return [
            f"correlation {pairs[i, j]:+.3f}: {name(i)} and {name(j)}"
            for i, j in zip(*order, strict=True)
            if abs(pairs[i, j]) >= _STRONG
        ]


def _row(value: float, error: float, flawed: bool) -> tuple[str, str, str]:
    """A value down to the second digit of its error, the error, and why there may be none."""
    digits = 6
    if 0 < error < np.inf and 0 < abs(value) < np.inf:
        digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    note = "not determined" if error == np.inf else ""
    if math.isnan(error) and not flawed:
        note = "on a bound"
    return f"{value:#.{min(max(digits, 2), 16)}g}".rstrip("."), f"{error:#.2g}".rstrip("."), note


def _for_leaf(leaf: Leaf, errors: Array) -> Array:
    """The errors of a leaf's coordinates, in its own shape."""
    if isinstance(leaf.domain, Choice):
        return jnp.full(errors.shape[:-1] + leaf.shape, np.nan, errors.dtype)
    dtype = leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else errors.dtype
    return dataclasses.replace(leaf, domain=None, dtype=dtype).decode(errors)


def _is_fixed(node: Any) -> bool:
    return isinstance(node, Fixed)


def _without_error(node: Any) -> Any:
    """The arrays within `Fixed` are zeros already. Its Python integers become so here."""
    if not _is_fixed(node):
        return node
    return jax.tree.map(lambda leaf: 0 if type(leaf) is int else leaf, node.value)
