"""Files of format 1 whose `params` hold a mask, which that release searched.

That release wrote them, by running this module.
"""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstoch as js

STORED = Path(__file__).parent / "stored"
KEY = jax.random.key(0)
PARAMS = {"w": np.ones(2, np.float32), "mask": np.array([True, False])}
SGD = js.SGD(transform=optax.adam(0.1))


def f(p):
    return jnp.sum((p["w"] - p["mask"]) ** 2)


def run(steps, **options):
    return js.minimize(KEY, f, PARAMS, js.CMAES(), max_steps=steps, history=True, **options)


def test_the_run_resumes_and_loads(tmp_path):
    path, seen = shutil.copy(STORED / "masks-run-1.npz", tmp_path), []
    state = js.load(path, like=js.CMAES().init(KEY, PARAMS))
    assert state.steps == 5 and f(state.best_params) == pytest.approx(state.best_value)
    run(7, checkpoint=path, callback=seen.append)
    assert [each.steps for each in seen] == [6, 7]


def test_a_saved_result_and_state_load():
    like = {"result": jax.eval_shape(lambda: run(5)), "state": SGD.init(KEY, PARAMS)}
    stored = js.load(STORED / "masks-saved-1.npz", like=like)
    assert f(stored["result"].params) == pytest.approx(stored["result"].value)
    assert stored["result"].history.params["mask"].shape == (512, 2)
    assert SGD.step(KEY, stored["state"], f).steps == 2


def test_a_part_that_the_user_fixed_is_another_problem():
    like = js.CMAES().init(KEY, PARAMS | {"mask": js.Fixed(PARAMS["mask"])})
    with pytest.raises(ValueError, match="another problem"):
        js.load(STORED / "masks-run-1.npz", like=like)


if __name__ == "__main__":
    result = run(5, checkpoint=STORED / "masks-run-1.npz")
    state = SGD.step(KEY, SGD.init(KEY, PARAMS), f)
    js.save(STORED / "masks-saved-1.npz", {"result": result, "state": state})
