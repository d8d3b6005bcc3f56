"""Problems of several objectives, from Zitzler, Deb and Thiele 2000 and Deb et al. 2005."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxstoch as js


class Problem(NamedTuple):
    fn: Callable
    n: int
    reference: tuple
    """The point that bounds the hypervolume: a tenth beyond the true front."""
    lower: Any = 0.0
    upper: Any = 1.0
    inequality: Callable | None = None

    def solve(self, key, optimizer, verb=js.minimize, **options):
        """From a random start, as the middle of the box is optimal for some of these."""
        f = js.Objective(self.fn, objectives=len(self.reference))
        lower, upper = (np.broadcast_to(np.float32(v), self.n) for v in (self.lower, self.upper))
        start = lower + (upper - lower) * jax.random.uniform(jax.random.fold_in(key, 1), (self.n,))
        box = {"lower": lower, "upper": upper, "inequality": self.inequality}
        return verb(key, f, start, optimizer, **box, **options)


def _zdt(shape, first=lambda x: x[0], distance=lambda rest: 1 + 9 * jnp.mean(rest)):
    def fn(x):
        f, g = first(x), distance(x[1:])
        return f, g * shape(f / g, f)

    return fn


def _convex(ratio, f):
    return 1 - jnp.sqrt(ratio)


def _concave(ratio, f):
    return 1 - ratio**2


def _products(along, across):
    """Objective i has the first k − 1 − i of `along`, and the next of `across`."""
    return (jnp.cumprod(jnp.append(1, along)) * jnp.append(across, 1))[::-1]


def dtlz1(x, k=3):
    z = x[k - 1 :] - 0.5
    g = 100 * jnp.sum(1 + z**2 - jnp.cos(20 * np.pi * z))
    return (1 + g) / 2 * _products(x[: k - 1], 1 - x[: k - 1])


def dtlz2(x, k=3):
    # In float32, cos(π/2) is negative, and so the worst points there would be on the front.
    cosines, sines = jnp.sin(np.pi / 2 * (1 - x[: k - 1])), jnp.sin(np.pi / 2 * x[: k - 1])
    return (1 + jnp.sum((x[k - 1 :] - 0.5) ** 2)) * _products(cosines, sines)


def _tanaka(x):
    wave = 1 + 0.1 * jnp.cos(16 * jnp.arctan2(x[0], x[1]))
    return jnp.stack([wave - x @ x, 2 * jnp.sum((x - 0.5) ** 2) - 1])


def _osyczka(x):
    z = x[:5] - np.array([2, 2, 1, 4, 1])
    return -24 * z[0] ** 2 - z @ z, x @ x


def _osyczka_limits(x):
    a, b, c, d, e, f = x
    lines = (2 - a - b) / 2, (a + b - 6) / 6, (b - a - 2) / 2, (a - 3 * b - 2) / 2
    return jnp.stack([*lines, ((c - 3) ** 2 + d - 4) / 4, (4 - (e - 3) ** 2 - f) / 4])


PROBLEMS = {
    "zdt1": Problem(_zdt(_convex), 30, (1.1, 1.1)),
    "zdt2": Problem(_zdt(_concave), 30, (1.1, 1.1)),
    "zdt3": Problem(
        _zdt(lambda r, f: _convex(r, f) - r * jnp.sin(10 * np.pi * f)), 30, (0.94, 1.18)
    ),
    "zdt4": Problem(
        _zdt(_convex, distance=lambda z: 1 + jnp.sum(10 + z**2 - 10 * jnp.cos(4 * np.pi * z))),
        10,
        (1.1, 1.1),
        [0] + [-5] * 9,
        [1] + [5] * 9,
    ),
    "zdt6": Problem(
        _zdt(
            _concave,
            lambda x: 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * np.pi * x[0]) ** 6,
            lambda rest: 1 + 9 * jnp.mean(rest) ** 0.25,
        ),
        10,
        (1.07, 1.01),
    ),
    "dtlz1": Problem(dtlz1, 7, (0.55,) * 3),
    "dtlz2": Problem(dtlz2, 10, (1.1,) * 3),
    "tnk": Problem(lambda x: x, 2, (1.14, 1.14), 0, np.pi, _tanaka),
    "osy": Problem(
        _osyczka, 6, (-19, 83), [0, 0, 1, 0, 1, 0], [10, 10, 5, 6, 5, 10], _osyczka_limits
    ),
}
"""By their names in pymoo. The last two are those of Tanaka 1995 and Osyczka and Kundu 1995."""
