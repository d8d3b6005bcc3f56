"""Files written by released versions, which every later version must open.

`python -m tests.run.test_stored` writes those of a new format version. Old ones never change.
"""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.storage.migrations import VERSION
from tests.contract.subjects import subjects
from tests.run.stored_calls import (
    CALLS,
    CHECKS,
    SINCE_FORMAT_2,
    SINCE_FORMAT_3,
    SWEEPS,
    after,
    mixed,
    write_checks,
)

STORED = Path(__file__).parent / "stored"
KEY = jax.random.key(0)
QUICK = {"CMAES", "BFGS", "Auto-1", "neighbours"}

pytestmark = pytest.mark.parametrize("version", range(1, VERSION + 1))


def run(path, steps, **options):
    call = KEY, js.functions.rosenbrock, np.zeros(3), js.CMAES()
    return js.minimize(*call, lower=-2, history=True, max_steps=steps, checkpoint=path, **options)


def restarts(path, evals, **options):
    """Stacked runs of the default optimizer, under a constraint."""
    call = KEY, js.functions.sphere, np.ones(2)
    options |= {"starts": 2, "equality": line}
    return js.multistart(*call, max_evals=evals, checkpoint=path, **options)


def finished():
    call = KEY, js.functions.sphere, np.ones(2), js.IPOP(js.CMAES(), doublings=1)
    return js.multistart(*call, starts=2, history=True, max_steps=3)


def study(path, trials):
    space = {"k": js.Integer(0, 9), "rate": js.Real(0, 1, when=lambda p: p["k"] > 4)}
    opened = js.Study(KEY, space, path=path, objectives=2, maximize=(True, False))
    for trial in opened.ask(trials):
        k, rate = trial.params["k"], trial.params["rate"]
        opened.tell(trial, (k, k + rate), aux={"twice": 2 * k})
    return opened


def line(x):
    return x[0] + x[1] - 1


def every_stage():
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


def copy_of(name, tmp_path):
    """A copy of a checkpoint, which the run will rewrite, and the raw arrays of its state."""
    with np.load(STORED / name) as file:
        state = {field: file[f"runs/state/{field}"] for field in ("steps", "evals", "best_value")}
    return shutil.copy(STORED / name, tmp_path), state


def assert_goes_on(first, stored):
    """`first` is the first state that a callback saw. A run begun anew would be at step 1."""
    assert (stored["steps"] > 1).all() and (first.evals > stored["evals"]).all()
    assert np.isin(first.steps - stored["steps"], [0, 1]).all()
    assert (first.evals < 2 * stored["evals"]).all()


def test_a_stored_run_resumes(version, tmp_path):
    (path, stored), seen = copy_of(f"run-{version}.npz", tmp_path), []
    result = run(path, 12, callback=seen.append)
    assert [state.steps for state in seen] == [11, 12]
    assert result.history.best_value[9] == stored["best_value"]
    result = run(path, 1000)
    assert result.success and result.value < 1e-8


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CALLS],
)
def test_every_optimizer_and_stage_resumes_from_the_stored_step(version, name, tmp_path):
    if (version < 2 and name in SINCE_FORMAT_2) or (version < 3 and name in SINCE_FORMAT_3):
        pytest.skip(f"newer than format {version}")
    (path, stored), seen = copy_of(f"calls-{version}/{name}.npz", tmp_path), []
    result = CALLS[name][0](checkpoint=path, callback=lambda state: seen.append(state) or True)
    seen.append(result.state)  # A run that only had to be verified takes no more steps.
    assert_goes_on(seen[0], stored)
    assert np.isfinite(result.value).all()


@pytest.mark.parametrize("name", ["probing", pytest.param("kink", marks=pytest.mark.slow)])
def test_a_run_stored_during_its_check_ends_in_success(version, name, tmp_path):
    if version == 1:
        pytest.skip("newer than format 1")
    path, stored = copy_of(f"calls-{version}/{name}.npz", tmp_path)
    with np.load(path) as file:
        assert "runs/workspace/center/x" in file
    result = CHECKS[name][0](checkpoint=path)
    assert result.success and result.steps == stored["steps"] and result.evals > stored["evals"]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "sweep")) for name in SWEEPS]
)
def test_a_stored_sweep_opens_and_resumes(version, name, tmp_path):
    if version == 1:
        pytest.skip("newer than format 1")
    path, seen = shutil.copy(STORED / f"calls-{version}/{name}.npz", tmp_path), []
    stored = js.read_trials(path)
    gaps = 9 / 2.0 ** (stored.rounds - 1) if name == "sweep-Training" else 0
    assert len(stored) == 9
    np.testing.assert_allclose(stored.value, mixed(stored.params) + gaps, 1e-6)
    result = SWEEPS[name][0](checkpoint=path, callback=seen.append)
    assert seen[0].evals > 9 and len(result.trials) == len(js.read_trials(path)) == 18
    np.testing.assert_array_equal(result.trials.value[:9], stored.value)
    if name == "sweep":
        np.testing.assert_array_equal(result.trials.aux["k"], result.trials.params["k"])


@pytest.mark.slow
def test_a_stored_training_gives_the_carry_of_its_winner(version, tmp_path):
    if version == 1:
        pytest.skip("newer than format 1")
    path = shutil.copytree(STORED / f"calls-{version}", tmp_path / "calls") / "sweep-Training.npz"
    result = SWEEPS["sweep-Training"][0](checkpoint=path, trials=9)
    assert len(result.trials) == 9 and result.carry == 9 / 2**9


def test_a_stored_study_with_a_front_and_conditions_goes_on(version, tmp_path):
    if version < 3:
        pytest.skip("older than studies")
    path = shutil.copy(STORED / f"study-{version}.study", tmp_path)
    stored = js.read_trials(path)
    assert stored.value.shape == (6, 2) and np.all(stored.value[:, 0] == stored.params["k"])
    trials = study(path, 2).trials
    assert len(trials) == 8
    np.testing.assert_array_equal(trials.value[:6], stored.value)


def test_the_stored_state_of_every_optimizer_loads(version):
    path = STORED / f"states-{version}.npz"
    with np.load(path) as file:
        names = json.loads(file["header"].tobytes())["trees"]["state"]["children"]
    for state in js.load(path, like=jax.eval_shape(lambda: fresh_states(names))).values():
        assert (np.asarray(state.best_x) == 0.5).all()


@pytest.mark.slow
def test_stored_restarts_resume(version, tmp_path):
    (path, stored), seen = copy_of(f"restarts-{version}.npz", tmp_path), []
    runs = restarts(path, 600, callback=seen.append).runs
    assert_goes_on(seen[0], stored)
    np.testing.assert_allclose(runs.params, 0.5, atol=0.01)


def test_a_stored_result_loads(version):
    result = js.load(STORED / f"result-{version}.npz", like=jax.eval_shape(finished))
    assert result.runs.value.shape == (2,) and "budget" in result.message
    assert result.value == result.history.best_value[-1] == js.functions.sphere(result.params)


def test_every_stored_stage_goes_on(version):
    opt = js.Auto()
    like = [opt.init(KEY, np.full(10, 0.5))] * 3
    for stage, state in enumerate(js.load(STORED / f"phases-{version}.npz", like=like)):
        told = opt.tell(state, np.zeros(len(state.asked[0])))
        assert told.method.stage == stage and told.best_value == 0


if __name__ == "__main__":
    run(STORED / f"run-{VERSION}.npz", 10)
    js.save(STORED / f"states-{VERSION}.npz", fresh_states(subjects()))
    js.save(STORED / f"phases-{VERSION}.npz", every_stage())
    restarts(STORED / f"restarts-{VERSION}.npz", 600, callback=after(3))
    js.save(STORED / f"result-{VERSION}.npz", finished())
    for name, (call, stop) in (CALLS | SWEEPS).items():
        call(checkpoint=STORED / f"calls-{VERSION}" / f"{name}.npz", callback=stop)
    study(STORED / f"study-{VERSION}.study", 6)
    write_checks(STORED / f"calls-{VERSION}")
