"""Small constrained problems of CUTEst, from the package sif2jax, and how an answer is judged.

sif2jax 0.0.8 states some optima that do not belong to its functions, so none is used. The best
known value of a problem is the lowest at any feasible point that a solver has returned.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

jax.config.update("jax_enable_x64", True)

FEASIBLE = 1e-6

# These have g ≤ 0, though sif2jax documents g ≥ 0. The other way round they are unbounded, or miss
# the optimum that CUTEst gives.
_REVERSED = """CANTILVR CHACONN1 CHACONN2 CSFI1 CSFI2 DEMYMALO DIPIGRI HAIFAS HS64 HS101 HS102 HS103
LSQFIT MAKELA1 MAKELA2 MAKELA3 MAKELA4 MINMAXBD PENTAGON POLAK1 POLAK2 POLAK3 POLAK4 POLAK5 POLAK6
ZECEVIC2 ZECEVIC3 ZECEVIC4 BURKEHAN"""
_UNBOUNDED = {"HS108"}


class Problem:
    """In the convention of jaxstoch: h = 0 and g ≤ 0."""

    def __init__(self, source):
        self.source, self.name, self.n = source, source.name, source.y0.size
        bounds = (-np.inf, np.inf) if source.bounds is None else source.bounds
        self.lower, self.upper = (np.broadcast_to(side, self.n).astype(float) for side in bounds)
        self.start = np.clip(np.asarray(source.y0, float), self.lower, self.upper)
        self.equalities, self.inequalities = (
            jax.eval_shape(fn, self.start).size for fn in (self.equality, self.inequality)
        )

    def objective(self, x):
        return self.source.objective(x, self.source.args)

    def equality(self, x):
        return self._constraints(x, 0)

    def inequality(self, x):
        return self._constraints(x, 1) * (1 if self.name in _REVERSED.split() else -1)

    @functools.cached_property
    def _table(self):
        def values(x):
            return jnp.concatenate([self.objective(x)[None], self.equality(x), self.inequality(x)])

        return jax.jit(lambda x: jnp.column_stack([values(x), jax.jacfwd(values)(x)]))

    def at(self, x):
        """The objective, the equalities and the inequalities. A row is a value, then its slopes."""
        table = np.asarray(self._table(np.asarray(x, float)))
        return np.split(table, [1, 1 + self.equalities])

    def value(self, x, feasible=FEASIBLE):
        """The objective, or inf at a point that is not feasible."""
        f, h, g = (part[:, 0] for part in self.at(x))
        misses = np.concatenate([np.abs(h), g, self.lower - x, x - self.upper])
        return f[0] if np.all(misses <= feasible) and np.isfinite(f[0]) else np.inf

    def kkt_residual(self, x):
        """What no multipliers of the right signs can balance of the gradient, relative to 1 + it.

        Slopes are over the parameters' own sizes, but at least 1.
        """
        (f, h, g), sizes, axes = self.at(x), np.maximum(np.abs(x), 1), np.eye(self.n)
        near = g[:, 0] > -FEASIBLE * np.maximum(np.abs(g[:, 1:]) @ sizes, 1)
        below, above = x - self.lower < FEASIBLE * sizes, self.upper - x < FEASIBLE * sizes
        rows = [h[:, 1:], -h[:, 1:], g[near, 1:], -axes[below], axes[above], np.zeros((1, self.n))]
        grad = f[0, 1:] * sizes
        residual = scipy.optimize.nnls((np.concatenate(rows) * sizes).T, -grad, maxiter=10_000)[1]
        return residual / (1 + np.linalg.norm(grad))

    def _constraints(self, x, kind):
        found = self.source.constraint(x)[kind] if hasattr(self.source, "constraint") else None
        return jnp.zeros(0) if found is None else ravel_pytree(found)[0].astype(float)


def load(hock_schittkowski):
    """Those of Hock and Schittkowski, or the others of up to 30 parameters and 60 constraints."""
    import sif2jax  # It takes a minute.

    sources = [*sif2jax.constrained_minimisation_problems, *sif2jax.constrained_quadratic_problems]
    if hock_schittkowski:
        sources += sif2jax.bounded_minimisation_problems
    chosen = {
        source.name: source
        for source in sources
        if source.name.startswith("HS") == hock_schittkowski
        and source.name not in _UNBOUNDED
        and jax.eval_shape(lambda source=source: source.y0).size <= 30
    }
    problems = map(Problem, chosen.values())
    return [each for each in problems if each.equalities + each.inequalities <= 60]
