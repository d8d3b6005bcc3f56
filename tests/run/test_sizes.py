"""Sizes beyond the manual's limits, or beyond memory, are refused before anything is allocated."""

import jax
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.core import checks
from tests.contract.subjects import exported

KEY, X = jax.random.key(0), np.zeros(1000, np.float32)


def test_the_limits():
    for cls in exported().values():
        for name in {"population", "memory", "doublings"} & set(cls.__dataclass_fields__):
            with pytest.raises(ValueError, match=f"{name} must be at most"):
                cls(*[js.CMAES()] * (name == "doublings"), **{name: 10**9})
    with pytest.raises(ValueError, match="starts must be at most"):
        js.multistart(KEY, np.sum, X, js.CMAES(), starts=10**10)
    with pytest.raises(ValueError, match="params may have at most"):
        js.CMAES().init(KEY, js.Real(0, 1, shape=10**10))


@pytest.mark.parametrize(
    "call",
    [
        lambda: js.minimize(KEY, np.sum, X, js.RandomSearch(population=300_000), max_steps=1),
        lambda: js.ParticleSwarm(population=300_000).init(KEY, X),
        lambda: js.LBFGS(memory=300_000).init(KEY, X),
        lambda: js.multistart(KEY, np.sum, X, js.SNES(), starts=300_000, chunk_size=8),
    ],
)
def test_what_does_not_fit_in_memory(call, monkeypatch):
    monkeypatch.setattr(checks, "device_memory", lambda: 2e9)
    with pytest.raises(ValueError, match="needs .* GB; the device has 2 GB"):
        jax.eval_shape(call)
