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


def vector(values, n):
    return np.resize(np.asarray(values, np.float32), n)


def arguments(n, kind="bowl", center=1.0, weights=1.0, offset=0.0, lower=-np.inf, upper=np.inf):
    vectors = [vector(v, n) for v in (center, weights, lower, upper)]
    return (np.int32(list(KINDS).index(kind)), *vectors[:2], np.float32(offset), *vectors[2:])


def affordable(opt, n, count):
    """Less for a method that thinks long about each point, and so has a small default budget."""
    return count if opt.default_budget(n) > 1000 else min(count, 150)


def solve(opt, n, start, *, key=KEY, scale=None, max_evals=BUDGET, target=None, **problem):
    args = arguments(n, **problem)
    max_evals = max_evals and affordable(opt, n, max_evals)
    result = js.minimize(
        key,
        objective,
        vector(start, n),
        opt,
        args=args,
        lower=args[-2],
        upper=args[-1],
        scale=None if scale is None else vector(scale, n),
        max_evals=max_evals,
        target=target,
    )
    assert result.value > -np.inf, "a point outside the box, or not finite, was evaluated"
    assert max_evals is None or result.evals <= max_evals
    return result


def keep_stepping(opt, n, start, steps, **problem):
    """The state after `steps` steps without bounds, whatever its status says."""
    return _steps(opt, vector(start, n), affordable(opt, n, steps), arguments(n, **problem))


@jax.jit
def _steps(opt, start, steps, args):
    def step(i, state):
        return opt.step(jax.random.fold_in(KEY, i), state, js.Objective(objective, args))

    return jax.lax.fori_loop(0, steps, step, opt.init(KEY, start))


def tell_from(opt, state, f, candidates):
    """What a user would pass to `tell` for these candidates."""
    told = [jax.vmap(f)(candidates)]
    if opt.derivatives >= 1:
        told.append(jax.vmap(jax.grad(f))(candidates))
    if opt.derivatives >= 2:
        told.append(jax.vmap(jax.hessian(f))(candidates))
    return opt.tell(state, *told)


def assert_finite(state):
    """Values may be inf, which stands for "none yet"; nothing may be NaN."""
    assert np.isfinite(state.params).all() and np.isfinite(state.best_params).all()
    for path, leaf in jax.tree.leaves_with_path(state):
        assert not np.isnan(leaf).any(), jax.tree_util.keystr(path)
