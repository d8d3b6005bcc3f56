"""Small sweeps, most on one space, so that their tests share compiled code."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstoch as js

KEY = jax.random.key(0)
SPACE = {
    "rate": js.Real(1e-4, 1, log=True),
    "depth": js.Integer(1, 6),
    "size": js.Choice([8, 4, 2]),
}
SOBOL = js.QuasiRandomSearch()


def loss(p, xp=jnp):
    return xp.log10(p["rate"] / 1e-2) ** 2 + (p["depth"] - 2) ** 2 + 1.0 * (p["size"] != 4)


class Logged:
    """A host objective that keeps the points of its calls, and raises on the call `crash`."""

    def __init__(self, crash=None, error=RuntimeError):
        self.calls, self.crash, self.error = [], crash, error

    def __call__(self, p):
        if len(self.calls) == self.crash:
            self.crash = None
            raise self.error("the node went down")
        self.calls.append(tuple(p.values()))
        return loss(p, np), {"depth": p["depth"], "note": f"size {p['size']}"}

    def objective(self, **options):
        return js.Objective(self, host=True, has_aux=True, **options)


def distinct(trials):
    return len(
        set(zip(*(np.asarray(a).tolist() for a in jax.tree.leaves(trials.params)), strict=True))
    )


def run(study, count, f=lambda p: loss(p, np)):
    for _ in range(count):
        trial = study.ask()
        study.tell(trial, f(trial.params))
    return study
