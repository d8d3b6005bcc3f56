import errno
import json

import chex
import jax
import numpy as np
import pytest

import jaxstoch as js
from benchmarks.kills import survives
from jaxstoch.functions import rastrigin, rosenbrock, sphere

KEY, X = jax.random.key(0), np.zeros(3)


def run(path, f=rosenbrock, x=X, opt=None, key=KEY, **options):
    return js.minimize(key, f, x, opt or js.CMAES(), checkpoint=path, **{"max_steps": 20} | options)


def stop_at(step):
    return lambda state: state.steps.max() >= step


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def test_the_same_call_resumes_and_a_larger_budget_carries_on(path):
    assert run(path, callback=stop_at(7)).status == js.Status.INTERRUPTED
    seen = []
    chex.assert_trees_all_equal(run(path, callback=seen.append), run(None))
    assert seen[0].steps == 8
    chex.assert_trees_all_equal(run(path), run(None))
    chex.assert_trees_all_equal(run(path, max_steps=50), run(None, max_steps=50))
    assert js.load(path, like=js.CMAES().init(KEY, X)).steps == 50
    assert [file.name for file in path.parent.iterdir()] == ["run.npz"]


def test_restarts_constraints_and_history_resume(path):
    options = {"f": rastrigin, "opt": js.IPOP(js.CMAES(), doublings=1), "max_steps": 400}
    options |= {"history": True, "inequality": lambda x: 0.5 - x[0]}
    run(path, callback=lambda state: state.method.runs == 2, **options)
    assert js.load(path, like=run(None, **options).state).method.stage == 1
    chex.assert_trees_all_equal(run(path, **options), run(None, **options))


@pytest.mark.slow
def test_a_chunked_multistart_resumes(path):
    def many(path, steps=6, **options):
        call = KEY, rosenbrock, X, js.CMAES()
        return js.multistart(
            *call, starts=5, chunk_size=2, max_steps=steps, checkpoint=path, **options
        )

    seen = []
    cut = many(path, callback=lambda state: seen.append(state) or len(seen) == 9)
    assert cut.runs.status.tolist() == [js.Status.BUDGET] * 2 + [js.Status.INTERRUPTED] * 2
    chex.assert_trees_all_equal(many(path, callback=seen.append), many(None))
    assert len(seen) == 18
    chex.assert_trees_all_equal(many(path, 9), many(None, 9))


@pytest.mark.slow
def test_a_multistart_moves_to_a_mesh(path):
    def many(steps, **options):
        return js.multistart(KEY, rosenbrock, X, js.CMAES(), starts=7, max_steps=steps, **options)

    many(4, checkpoint=path)
    moved = many(9, checkpoint=path, mesh=jax.make_mesh((4,), ("devices",)))
    np.testing.assert_allclose(moved.runs.params, many(9).runs.params, 1e-4, 1e-5)


@pytest.mark.slow
def test_a_run_that_is_killed_ends_as_an_unbroken_one(tmp_path):
    assert survives(tmp_path, kills=2, steps=600)


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("optimizer is CMAES, not SepCMAES", {"opt": js.SepCMAES()}),
        ("sigma of CMAES", {"opt": js.CMAES(0.1)}),
        ("form of params", {"x": np.zeros(4)}),
        ("another start", {"x": X + 1}),
        ("another key", {"key": jax.random.key(1)}),
        ("another lower", {"lower": -9}),
        ("other values", {"f": sphere}),
    ],
)
def test_a_file_of_another_call_is_refused_and_kept(path, cause, change):
    run(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        run(path, **change)
    assert path.read_bytes() == before


def test_a_damaged_file_is_refused_and_kept(path):
    run(path)
    whole = path.read_bytes()
    flipped = whole[:300] + bytes([whole[300] ^ 1]) + whole[301:]
    for damaged in (b"", b"notes", whole[: len(whole) // 2], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            run(path)
        assert path.read_bytes() == damaged


def test_a_newer_format_is_refused(path):
    np.savez(path, header=np.frombuffer(json.dumps({"jaxstoch_format": 99}).encode(), np.uint8))
    with pytest.raises(ValueError, match="Upgrade"):
        run(path)


def test_save_and_load_between_ask_and_tell(tmp_path):
    opt, path = js.CMAES(), tmp_path / "no suffix"
    fresh = opt.init(KEY, X)
    candidates, asked = opt.ask(KEY, fresh)
    js.save(path, asked)
    values = np.sum(candidates, axis=1)
    chex.assert_trees_all_equal(opt.tell(js.load(path, fresh), values), opt.tell(asked, values))
    with pytest.raises(ValueError, match="optimizer is CMAES"):
        js.load(path, js.SepCMAES().init(KEY, X))
    with pytest.raises(ValueError, match="read it with load"):
        run(path)


def test_a_full_disk_loses_neither_the_run_nor_the_last_file(path, monkeypatch):
    def full(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    run(path, max_steps=5)
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(RuntimeWarning, match="could not be written.*No space") as caught:
        result = run(path)
    chex.assert_trees_all_equal(result, run(None))
    assert len(caught) == 1 and path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
