"""Robust losses, which limit the pull of a residual far beyond the scale C.

A residual r adds C²ρ(r²/C²) to the value in place of r². It is replaced by the root of that term,
with its own sign, so the value stays a sum of squares and no optimizer needs to know of the loss.
Zach 2014, "Robust bundle adjustment revisited", calls this square rooting the kernel.

Far out the root is flat, so its linear model asks for steps that are much too long. A method that
is told the Jacobian therefore gets the residuals and their rows with the weights √ρ′ (Triggs et al.
2000, "Bundle adjustment: a modern synthesis", section 4.3, without the term in ρ″).
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstoch.core import checks
from jaxstoch.core.pytree import Node, is_traced, static
from jaxstoch.problem.equivalence import Identity, by_value
from jaxstoch.problem.returns import UNTRACEABLE

_NAMED: dict[str, Callable[[Any, Any], Any]] = {
    "huber": lambda z, xp: xp.where(z <= 1, z, 2 * xp.sqrt(z) - 1),
    "soft_l1": lambda z, xp: 2 * xp.expm1(xp.log1p(z) / 2),  # 2(√(1 + z) − 1), also for a tiny z.
    "cauchy": lambda z, xp: xp.log1p(z),
    "arctan": lambda z, xp: xp.arctan(z),
}
_STIFFENING: dict[str, Callable[[Array], Array]] = {  # ρ / zρ′, as a function of ρ.
    "huber": lambda rho: jnp.maximum(2 * rho / (rho + 1), 1),
    "soft_l1": lambda rho: (4 + 2 * rho) / (4 + rho),
    "cauchy": lambda rho: -rho / jnp.expm1(-rho),
    "arctan": lambda rho: 2 * rho / jnp.sin(2 * jnp.minimum(rho, np.pi / 2 - 1e-6)),
}


def check_loss(loss: Any, scale: Any, residuals: bool) -> None:
    """Require a `loss` and a `loss_scale` that an `Objective` can take."""
    names = "linear", *_NAMED
    if not (loss is None or callable(loss) or (isinstance(loss, str) and loss in names)):
        raise ValueError(
            f"loss must be one of {', '.join(map(repr, names))}, or a function; got {loss!r}."
        )
    if np.ndim(scale):
        raise ValueError(
            f"loss_scale must be one number, got shape {np.shape(scale)}. For a scale for each "
            "residual, divide them by it in f."
        )
    checks.number("loss_scale", scale, above=0)
    if (loss is not None or scale is not None) and not residuals:
        raise ValueError(
            "loss and loss_scale act on each residual. Have f return those, and pass "
            "residuals=True."
        )
    if loss is None and scale is not None and (is_traced(scale) or scale != 1):
        raise ValueError("loss_scale has no effect on plain squares. Also give a loss.")


class Loss(Node):
    """The `loss` and the `loss_scale` of an `Objective`."""

    rho: Any = static()
    """A name, or the user's function."""
    scale: Any = 1.0  # C

    @classmethod
    def of(cls, loss: Any, scale: Any) -> "Loss | None":
        """`None` for plain squares."""
        if loss is None or loss == "linear":
            return None
        return cls(by_value(loss), 1.0 if scale is None else scale)

    @property
    def given(self) -> Any:
        """The `loss` as the user gave it."""
        return self.rho.value if isinstance(self.rho, Identity) else self.rho

    def __call__(self, residuals: Any) -> Any:
        """The residuals whose squares are the terms of the value."""
        xp: Any = jnp if is_traced((residuals, self.scale)) else np
        scale = xp.asarray(self.scale).astype(residuals.dtype)
        # The root has no slope at 0. Within this distance of it, a straight line stands in.
        near = float(np.finfo(residuals.dtype).eps) ** 0.375
        with np.errstate(all="ignore"):
            ratios = residuals / scale
            terms = self._terms(xp.maximum(ratios * ratios, near**2), xp)
            roots = scale * xp.sqrt(terms) * xp.clip(ratios / near, -1, 1)
        # A bounded loss must not take a failed evaluation for an outlier.
        return xp.where(xp.isfinite(residuals), roots, residuals)

    def reweighted(self, roots: Array, jacobians: Array) -> tuple[Array, Array]:
        """√ρ′ r and √ρ′ J, from the result of a call and its Jacobian.

        Any factors would keep the gradient, so their rounding is harmless, and a user's own loss
        is not reweighted.
        """
        if not isinstance(self.rho, str):
            return roots, jacobians
        terms = jnp.square(roots / jnp.asarray(self.scale).astype(roots.dtype))
        factors = jnp.sqrt(_STIFFENING[self.rho](jnp.maximum(terms, 1e-12)))
        return roots / factors, jacobians * factors[..., None]

    def _terms(self, z: Any, xp: Any) -> Any:
        """ρ(z) − ρ(0)."""
        if isinstance(self.rho, str):
            return _NAMED[self.rho](z, xp)

        def rho(z: Any) -> Any:
            try:
                found = xp.asarray(self.rho(z))
            except UNTRACEABLE as error:
                raise TypeError(
                    "loss cannot be traced by JAX. Write it with jax.numpy, or pass host=True."
                ) from error
            if found.shape not in (z.shape, (3, *z.shape)):
                raise ValueError(
                    f"loss must return a value for each of the {len(z)} squares that it gets, got "
                    f"shape {found.shape}. Do not sum them."
                )
            # A loss written for SciPy returns its first two derivatives as further rows.
            return (found[0] if found.ndim == 2 else found).astype(z.dtype)

        return (rho(z.ravel()) - rho(xp.zeros_like(z.ravel()))).reshape(z.shape)
