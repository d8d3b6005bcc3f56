"""A checkpoint tells the data of a host objective from other data, and from a count of calls."""

import dataclasses
import functools
import json
import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxstoch as js
from jaxstoch.storage.digests import digest

pd = pytest.importorskip("pandas")

KEY = jax.random.key(0)


@dataclasses.dataclass
class Fit:
    table: object
    calls: int = 0
    lock: object = dataclasses.field(default_factory=threading.Lock)

    def __call__(self, x):
        self.calls += 1
        return miss(x, self.table)


def table(last=3.0):
    return pd.DataFrame({"y": [1.0, last], "name": ["a", "b"]})


def miss(x, table):
    return float(np.sum((x - table["y"].mean()) ** 2))


def minimize(path, f, *args, **options):
    f, opt = js.Objective(f, args, host=True), js.RandomSearch(population=2)
    return js.minimize(KEY, f, 0.0, opt, max_steps=2, checkpoint=path, **options)


def sweep(path, f, *args):
    f = js.Objective(f, args, host=True)
    return js.sweep(KEY, f, js.Real(0, 9), js.RandomSearch(), trials=2, checkpoint=path)


WAYS = {
    "args": lambda data: (miss, data),
    "object in args": lambda data: (lambda x, fit: fit(x), Fit(data)),
    "closure": lambda data: (lambda x: miss(x, data),),
    "partial": lambda data: (functools.partial(miss, table=data),),
    "callable": lambda data: (Fit(data),),
    "method": lambda data: (Fit(data).__call__,),
}


@pytest.mark.parametrize("run", [minimize, sweep])
@pytest.mark.parametrize("way", WAYS)
def test_other_data_is_refused_and_the_same_resumes(tmp_path, run, way):
    path, call = tmp_path / "run.npz", WAYS[way](table())
    first = run(path, *call)
    for same in (call, WAYS[way](table())):
        assert run(path, *same).value == first.value
    with pytest.raises(ValueError, match="another problem"):
        run(path, *WAYS[way](table(4.0)))


@pytest.mark.parametrize("hold", [np.array, jax.new_ref])
def test_a_sweep_sees_other_data_after_an_upgrade_of_jax(tmp_path, monkeypatch, hold):
    def run(goal, release):
        monkeypatch.setattr("jaxstoch.study.store.fingerprint.version", lambda name: release)
        data, path = hold(np.full(2, goal, np.float32)), tmp_path / "sweep.npz"
        call = KEY, lambda x: (x - data[0]) ** 2, js.Real(0, 9), js.RandomSearch()
        return js.sweep(*call, trials=1, checkpoint=path).value

    assert run(1, "1.0") == run(1, "2.0")
    with pytest.raises(ValueError, match="another data"):
        run(2, "3.0")


def test_what_cannot_be_compared_is_not_taken_as_equal(tmp_path):
    call = tmp_path / "run.npz", lambda x, rows: 0.0 * x, (row for row in range(3))
    with pytest.warns(UserWarning, match=r"will not resume.*args\[0\]"):
        minimize(*call)
    with pytest.raises(ValueError, match="cannot be compared"):
        minimize(*call)


def test_a_file_that_did_not_record_a_table_resumes_with_a_warning(tmp_path):
    first = minimize(path := tmp_path / "run.npz", miss, table())
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays.pop("header").tobytes())
    del header["inputs"]
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    with pytest.warns(UserWarning, match="did not record"):
        assert minimize(path, miss, table()).value == first.value


def test_other_options_and_constraints_are_refused(tmp_path):
    def choose(depth):
        f, space = js.Objective(lambda p: p["depth"], host=True), js.Choice([{"depth": depth}])
        js.sweep(KEY, f, space, js.RandomSearch(), trials=1, checkpoint=tmp_path / "sweep.npz")

    def limit(low):
        minimize(tmp_path / "run.npz", miss, table(), inequality=lambda x: low - x)

    for call in (choose, limit):
        call(1), call(1)
        with pytest.raises(ValueError, match="another problem"):
            call(2)


def values():
    square, sparse = np.arange(4.0).reshape(2, 2), scipy.sparse.csr_array
    return [
        *(None, 1, 1.0, True, "1", b"1", 1j, 10**5000, ("a", "b"), ("ab",), {"a", "b"}, Fit(1)),
        *({"a": 1}, {"b": 1}, square, square.T, square.ravel(), square.astype(object)),
        *(np.ma.masked_equal(square, 1), np.ma.masked_equal(square, 2)),
        *(sparse(square), sparse(square.T), np.random.default_rng(0), np.random.default_rng(1)),
        *(table(), table(4.0), table()[::-1], table().rename(columns={"y": "z"}), table()["y"]),
        *(table().replace("b", "c"), pd.to_datetime(["2020"]), pd.to_datetime(["2021"])),
        *(np.sin, np.cos, jax.nn.relu, jax.nn.tanh, lambda a: a + a, lambda a: a - a),
    ]


def test_digests_differ_with_the_contents_alone():
    found = [*map(digest, values())]
    assert None not in found and len(set(found)) == len(found)
    rebuilt = pd.concat([table()["y"], table()["name"]], axis=1)
    assert digest(rebuilt) == digest(table())
    assert digest(np.asfortranarray(np.eye(2, 3))) == digest(np.eye(2, 3))


@pytest.mark.slow
def test_digests_are_the_same_in_another_process():
    script = "from tests.storage.test_inputs import *; print(*map(digest, values()))"
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.split() == [*map(digest, values())]
