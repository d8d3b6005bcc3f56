"""Files written by released versions, which every later version must open.

`python -m tests.run.test_stored` writes those of a new format version. Old ones never change.
"""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.run.storage import VERSION, read
from tests.contract.subjects import subjects

STORED = Path(__file__).parent / "stored"
KEY = jax.random.key(0)


def run(path, steps):
    call = KEY, js.functions.rosenbrock, np.zeros(3), js.CMAES()
    return js.minimize(*call, lower=-2, history=True, max_steps=steps, checkpoint=path)


def restarts(path, evals):
    """Stacked runs of the default optimizer, under a constraint."""
    call = KEY, js.functions.sphere, np.ones(2)
    return js.multistart(*call, starts=2, equality=line, max_evals=evals, checkpoint=path)


def line(x):
    return x[0] + x[1] - 1


def every_phase():
    """States of `Auto` between ask and tell, whose form a fresh one does not show."""
    opt, found = js.Auto(), {}
    state = opt.init(KEY, np.full(10, 0.5))
    for step in range(5000):
        points, state = opt.ask(jax.random.fold_in(KEY, step), state)
        found.setdefault(state.method.stage, state)
        if len(found) == 3:
            return list(found.values())
        state = opt.tell(state, np.sum(np.asarray(points) ** 2, axis=1))


def fresh_states(names):
    chosen = {name: subjects()[name] for name in names}
    return {name: t.make().init(KEY, np.full(t.n, 0.5)) for name, t in chosen.items()}


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_stored_run_resumes(version, tmp_path):
    path = tmp_path / "run.npz"
    path.write_bytes((STORED / f"run-{version}.npz").read_bytes())
    stored = read(path)[1]["runs/state/best_value"]
    assert run(path, 10).history.best_value[8] >= stored
    result = run(path, 1000)
    assert result.success and result.value < 1e-8


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_the_stored_state_of_every_optimizer_loads(version):
    path = STORED / f"states-{version}.npz"
    names = read(path)[0]["trees"]["state"]["children"]
    for state in js.load(path, like=jax.eval_shape(lambda: fresh_states(names))).values():
        assert (np.asarray(state.best_x) == 0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_stored_restarts_resume(version, tmp_path):
    path = tmp_path / "runs.npz"
    path.write_bytes((STORED / f"restarts-{version}.npz").read_bytes())
    stored = read(path)[1]["runs/state/evals"]
    runs = restarts(path, 600).runs
    assert (runs.evals > stored).all()
    np.testing.assert_allclose(runs.params, 0.5, atol=0.01)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_stored_phase_goes_on(version):
    opt = js.Auto()
    like = [opt.init(KEY, np.full(10, 0.5))] * 3
    for stage, state in enumerate(js.load(STORED / f"phases-{version}.npz", like=like)):
        told = opt.tell(state, np.zeros(len(state.asked[0])))
        assert told.method.stage == stage and told.best_value == 0


if __name__ == "__main__":
    run(STORED / f"run-{VERSION}.npz", 10)
    js.save(STORED / f"states-{VERSION}.npz", fresh_states(subjects()))
    js.save(STORED / f"phases-{VERSION}.npz", every_phase())
    restarts(STORED / f"restarts-{VERSION}.npz", 30)
