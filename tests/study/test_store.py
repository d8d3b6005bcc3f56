"""Many jobs on one study, jobs that die, and spaces that change."""

import errno
import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.storage import jobs, journal
from jaxstoch.study.store import fingerprint
from tests.study.problems import KEY, SOBOL, SPACE, Logged, distinct, loss, run


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study"


@pytest.mark.parametrize("optimizer", [None, js.CMAES()], ids=["default", "CMAES"])
def test_jobs_that_take_turns_make_the_trials_of_one(optimizer, path):
    studies = [js.Study(KEY, SPACE, optimizer, path=path) for _ in range(2)]
    for turn in range(20):
        run(studies[turn % 2], 1)
    run(js.Study(KEY, SPACE, optimizer, path=path), 4)
    alone = run(js.Study(KEY, SPACE, optimizer), 24).trials.to_pandas()
    assert studies[0].trials.to_pandas().equals(alone)
    assert js.read_trials(path).to_pandas().equals(alone)


def test_a_sweep_and_a_study_share_one_and_trials_counts_for_both(path):
    study, f = run(js.Study(KEY, SPACE, path=path), 3), Logged()
    study.add({"depth": 2}, 7.0)
    assert len(js.sweep(KEY, f.objective(), SPACE, trials=10, checkpoint=path).trials) == 10
    assert len(f.calls) == 6 and distinct(study.trials) == 10


def test_only_the_trials_of_a_dead_job_are_taken_up(path):
    one, other = (js.Study(KEY, SPACE, path=path, rounds=9) for _ in range(2))
    trial = one.ask()
    one.report(trial, 1.0)
    assert other.ask().number == 1
    del one
    again = other.ask()
    assert (again.number, again.params) == (0, trial.params)
    other.tell(again, 2.0)
    assert other.trials.rounds.tolist() == [0]


def test_a_job_on_another_machine_is_dead_once_it_is_silent(path, monkeypatch):
    monkeypatch.setattr(jobs, "_BEAT", 1000)
    slow, other = (js.Study(KEY, SPACE, path=path) for _ in range(2))
    trial = slow.ask()
    (sign,) = path.parent.glob(".*job-*")
    monkeypatch.setattr(jobs, "_machine", lambda: "elsewhere")
    assert other.ask().number == 1
    os.utime(sign, (0, time.time() - 100))
    other.tell(other.ask(), 2.0)
    with pytest.warns(UserWarning, match="taken up by another job"):
        slow.tell(trial, 3.0)
    assert js.read_trials(path).value.tolist() == [2.0]


def test_a_torn_end_does_no_harm_and_damage_is_refused(path):
    run(js.Study(KEY, SPACE, path=path), 3)
    whole = path.read_bytes()
    for cut in [*range(0, 80, 7), *range(80, len(whole), 97)]:
        path.write_bytes(whole[:cut])
        before = whole[:cut].rpartition(b"\n")[0].count(b'"end"')
        assert len(run(js.Study(KEY, SPACE, path=path), 2).trials) == before + 2
        assert len(js.read_trials(path)) == before + 2
    for damaged in (whole.replace(b"begin", b"begun", 1), b"some notes\n", b"x"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            js.Study(KEY, SPACE, path=path)
        assert path.read_bytes() == damaged


def test_a_writer_that_dies_with_a_claim_is_helped(path, monkeypatch):
    def dies(self, line, durable):
        with path.open("ab") as file:
            file.write(line[:20])
        raise SystemExit

    one, other = (js.Study(KEY, SPACE, path=path) for _ in range(2))
    trial = one.ask()
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(journal.Journal, "_write", dies)
        one.tell(trial, 5.0)
    assert run(other, 1).trials.value[0] == 5 and not list(path.parent.glob(".*claim*"))


def test_a_full_disk_loses_nothing(path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    study = run(js.Study(KEY, SPACE, path=path), 1)
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="No space"):
        patch.setattr(journal.Journal, "_write", full)
        run(study, 2)
    assert len(js.read_trials(path)) == 1
    assert js.read_trials(run(study, 1) and path).to_pandas().equals(study.trials.to_pandas())


def test_a_store_that_is_removed_ends_the_sweep_with_its_trials(path):
    def f(p):
        calls.append(path.unlink() if len(calls) == 2 else None)
        return 1.0

    calls = []
    with pytest.raises(ValueError, match="removed while in use") as caught:
        js.sweep(KEY, js.Objective(f, host=True), SPACE, checkpoint=path)
    assert len(caught.value.partial_result.trials) == 3


WIDER = {
    "rate": js.Real(1e-6, 10, log=True),
    "depth": js.Integer(2, 9),
    "size": js.Choice([1, 4, 8]),
    "drop": js.Real(0, 1, start=0),
}


@pytest.mark.parametrize("host", [False, True])
def test_the_space_may_change(path, host):
    def sweep(space, trials):
        f = js.Objective(lambda p: loss(p, np if host else jax.numpy) + p.get("drop", 0), host=host)
        return js.sweep(KEY, f, space, trials=trials, checkpoint=path)

    before = sweep(SPACE, 20).trials.to_pandas()
    result = sweep(WIDER, 26)
    for table in (result.trials.to_pandas(), js.read_trials(path).to_pandas()):
        assert table[:20].drop(columns="drop").equals(before)
        assert table["drop"].isna().tolist() == [True] * 20 + [False] * 6
    assert result.value <= before.value.min() and result.plain_params["drop"] == 0
    assert table.value[20:].min() < 0.3, "the old trials teach"


def test_a_nested_option_may_be_added_and_a_winner_may_lack_a_parameter(path):
    svc, forest = {"model": "svc", "C": js.Real(0, 1)}, {"model": "forest", "n": js.Integer(1, 9)}
    run(js.Study(KEY, js.Choice([svc]), path=path), 3, lambda p: 0)
    study = js.Study(KEY, js.Choice([forest, svc | {"tol": js.Real(0, 1)}]), path=path)
    table = run(study, 6, lambda p: 1).trials.to_pandas()
    assert table.model[:3].tolist() == ["svc"] * 3 and "forest" in table.model.tolist()
    assert js.read_trials(path).to_pandas()[list(table)].equals(table)
    with pytest.warns(UserWarning, match="before .*tol was added"):
        assert study.result().value == 0


def test_the_digest_of_an_objective_is_that_of_released_files(path, monkeypatch):
    """It is read from the trace, so decoding must add the same operations and numbers as ever."""
    problems, space = [], [js.Real(0, 1)] * 40
    monkeypatch.setattr("jaxstoch.study.call.fingerprint", problems.append)
    js.sweep(KEY, lambda p: sum((v - 1.5) ** 2 for v in p), space, SOBOL, trials=1, checkpoint=path)
    assert "#5311fad05be6355f64a62317ae204aa1" in fingerprint._traced(*problems, False).values()


def test_a_change_of_meaning_is_refused(path):
    run(js.Study(KEY, SPACE, path=path), 8)
    stored = path.read_bytes()
    faults = {
        "the parameter size, which this one lacks": {
            "space": {"rate": SPACE["rate"], "depth": SPACE["depth"]}
        },
        "depth as Integer, not Choice": {"space": SPACE | {"depth": js.Choice([1, 2])}},
        "none of these options": {"space": SPACE | {"size": js.Choice(["a", "b"])}},
        "inactive there": {
            "space": SPACE | {"depth": js.Integer(1, 6, when=lambda p: p["size"] == 2)}
        },
        "maximize is False": {"maximize": True},
        "schedule of rounds": {"rounds": 9},
        "another key": {"key": jax.random.key(1)},
        "its optimizer": {"optimizer": SOBOL},
    }
    for words, change in faults.items():
        with pytest.raises(ValueError, match=words):
            js.Study(**{"key": KEY, "space": SPACE, "path": path} | change)
    assert path.read_bytes() == stored
    with pytest.raises(FileNotFoundError, match="does not exist"):
        js.read_trials(path.with_name("other"))


def test_an_option_that_is_an_object_is_known_by_its_contents(path):
    def study(*limits):
        options = [np.tanh, *(slice(limit) for limit in limits)]
        return js.Study(KEY, {"f": js.Choice(options)}, path=path)

    run(study(1, 2), 3, lambda p: 0)
    assert set(js.read_trials(path).params["f"]) == {"tanh", "slice", "slice #2"}
    assert study(1, 2, 3).ask().params == {"f": slice(3)}
    with pytest.raises(ValueError, match="another option slice"):
        study(2, 1)


@pytest.mark.slow
def test_jobs_that_are_killed_at_random_lose_no_trial():
    command = [sys.executable, "-m", "benchmarks.tuning_store", "kills", "3", "300"]
    assert "300 of 300 trials, 0 twice" in subprocess.check_output(command, text=True)
