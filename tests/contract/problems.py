"""Small problems behind one objective, so that an optimizer compiles once for all of them."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstoch as js

KEY = jax.random.key(0)
BUDGET = 20_000


def _scrambled(x):
    words = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32)
    word = jnp.sum(words * np.uint32(2654435761) ^ (words >> 13))
    return ((word ^ (word >> 15)) * np.uint32(2246822519) >> 8).astype(x.dtype) / 2**24


def _slanted(z):
    """Along a valley that follows no axis, and across it."""
    return (z[0] + 0.6 * z[-1]) * (len(z) > 1), z[-1] - 0.6 * z[0]


# Each takes the point, its weighted offset from the center, and the square of that.
KINDS = {
    "bowl": lambda x, z, d: d,
    "constant": lambda x, z, d: 7 + 0 * d,
    "plateau": lambda x, z, d: jnp.floor(d / 100),
    "random": lambda x, z, d: _scrambled(x),
    "slope": lambda x, z, d: x[0],
    "nan": lambda x, z, d: d * jnp.nan,
    "nan_left": lambda x, z, d: d + 0 * jnp.sqrt(x[0]),
    "inf_left": lambda x, z, d: jnp.where(x[0] < 0, jnp.inf, d),
    "valley": lambda x, z, d: _slanted(z)[1] ** 2 + 1e6 * _slanted(z)[0] ** 2,
    "crease": lambda x, z, d: d + 30 * jnp.abs(_slanted(z)[0]),
    "saturating": lambda x, z, d: jnp.sum(jnp.expm1(-z) ** 2),
    "last_only": lambda x, z, d: -x[-1],
    "norm": lambda x, z, d: jnp.linalg.norm(x) ** 2 + d,
}


def objective(x, kind, center, weights, offset, lower, upper):
    z = weights * (x - center)
    value = jax.lax.switch(kind, list(KINDS.values()), x, z, jnp.sum(z**2)) + offset
    # No search can miss a point outside the box: it would be the best for good.
    return jnp.where(jnp.all((lower <= x) & (x <= upper)), value, -jnp.inf)


# The same as sums of squares: n residuals and one more, from the point and its weighted offset.
RESIDUALS = {
    "bowl": lambda x, z: (z, 0),
    "constant": lambda x, z: (0 * z, 7**0.5),
    "plateau": lambda x, z: (0 * z, jnp.sqrt(jnp.floor(jnp.sum(z**2) / 100))),
    "random": lambda x, z: (0 * z, jnp.sqrt(_scrambled(x))),
    # No sum of squares falls below zero, but this one falls for ever.
    "slope": lambda x, z: (0 * z, jnp.where(x[0] < 0, (1 + jnp.abs(x[0])) ** -0.25, 1 + x[0] / 4)),
    "nan": lambda x, z: (z * jnp.nan, 0),
    "nan_left": lambda x, z: (z, 0 * jnp.sqrt(x[0])),
    "inf_left": lambda x, z: (z, jnp.where(x[0] < 0, jnp.inf, 0)),
    "valley": lambda x, z: (jnp.zeros_like(z).at[0].set(_slanted(z)[1]), 1e3 * _slanted(z)[0]),
    "crease": lambda x, z: (z, jnp.sqrt(30 * jnp.abs(_slanted(z)[0]))),
    "saturating": lambda x, z: (jnp.expm1(-z), 0),
    "last_only": lambda x, z: (0 * z, jnp.sqrt(_LAST_ONLY - x[-1])),
    "norm": lambda x, z: (z, jnp.linalg.norm(x)),
}
assert list(RESIDUALS) == list(KINDS)
_LAST_ONLY = 6
_INSIDE = np.float32(2**-50)
"""A residual that keeps the value in the box above that outside, which is 0."""


def residuals(x, kind, center, weights, offset, lower, upper):
    """`objective` for a method that needs residuals. Its value is higher by `_lift`."""

    def joined(parts):
        return lambda x, z: jnp.append(parts(x, z)[0], jnp.asarray(parts(x, z)[1], x.dtype))

    own = jax.lax.switch(kind, [*map(joined, RESIDUALS.values())], x, weights * (x - center))
    found = jnp.append(own, jnp.stack([jnp.sqrt(jnp.abs(offset)), _INSIDE]))
    return jnp.where(jnp.all((lower <= x) & (x <= upper)), found, 0)


def _lift(kind="bowl", offset=0.0, **_):
    return np.float32(abs(offset) - offset + _LAST_ONLY * (kind == "last_only")) + _INSIDE**2


def posed(opt, args=()):
    """The `Objective` of these `arguments`, in the form that `opt` needs."""
    if opt.needs_residuals:
        return js.Objective(residuals, args, residuals=True)
    return js.Objective(objective, args)


def squares(opt, fn):
    """The sum of squares of `fn`, in the form that `opt` needs."""
    if opt.needs_residuals:
        return js.Objective(fn, residuals=True)
    return lambda *args: sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(fn(*args)))


def vector(values, n):
    return np.resize(np.asarray(values, np.float32), n)


def arguments(n, kind="bowl", center=1.0, weights=1.0, offset=0.0, lower=-np.inf, upper=np.inf):
    vectors = [vector(v, n) for v in (center, weights, lower, upper)]
    return (np.int32(list(KINDS).index(kind)), *vectors[:2], np.float32(offset), *vectors[2:])


def affordable(opt, n, count):
    """Less for a method that thinks long about each point, and so has a small default budget."""
    return count if opt.default_budget(n) > 1000 else min(count, 150)


def solve(opt, n, start, *, key=KEY, scale=None, max_evals=BUDGET, target=None, **problem):
    """Beyond two dimensions with no check, which has tests of its own and would compile anew."""
    args = arguments(n, **problem)
    max_evals = max_evals and affordable(opt, n, max_evals)
    lift = _lift(**problem) if opt.needs_residuals else 0
    result = js.minimize(
        key,
        posed(opt),
        vector(start, n),
        opt,
        args=args,
        lower=args[-2],
        upper=args[-1],
        scale=None if scale is None else vector(scale, n),
        max_evals=max_evals,
        check=n <= 2,
        target=None if target is None else target + lift,
    )
    if opt.needs_residuals:
        value = np.asarray(result.value)
        result = result.replace(value=np.where(value == 0, np.float32(-np.inf), value - lift))
    assert result.value > -np.inf, "a point outside the box, or not finite, was evaluated"
    assert max_evals is None or result.evals <= max_evals
    return result


def keep_stepping(opt, n, start, steps, **problem):
    """The state after `steps` steps without bounds, whatever its status says."""
    return _steps(opt, vector(start, n), affordable(opt, n, steps), arguments(n, **problem))


@jax.jit
def _steps(opt, start, steps, args):
    def step(i, state):
        return opt.step(jax.random.fold_in(KEY, i), state, posed(opt, args))

    return jax.lax.fori_loop(0, steps, step, opt.init(KEY, start))


def tell_from(opt, state, f, candidates):
    """What a user would pass to `tell`. `f` returns the residuals, if `opt` needs them."""
    told = [jax.vmap(f)(candidates)]
    if opt.derivatives >= 1:
        told.append(jax.vmap((jax.jacfwd if opt.needs_residuals else jax.grad)(f))(candidates))
    if opt.derivatives >= 2:
        told.append(jax.vmap(jax.hessian(f))(candidates))
    return opt.tell(state, *told)


def assert_finite(state):
    """Values may be inf, which stands for "none yet"; nothing may be NaN."""
    assert np.isfinite(state.params).all() and np.isfinite(state.best_params).all()
    for path, leaf in jax.tree.leaves_with_path(state):
        assert not np.isnan(leaf).any(), jax.tree_util.keystr(path)
