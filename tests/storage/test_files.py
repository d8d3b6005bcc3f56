import collections
import concurrent.futures
import errno
import json
import os
import stat
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.storage import atomic, files, migrations

KEY, X = jax.random.key(0), np.zeros(3)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.npz"


def header_of(path):
    with np.load(path) as file:
        return json.loads(file["header"].tobytes())


def test_a_file_names_no_module(path):
    opt = js.IPOP(js.OpenES())
    js.save(path, opt.ask(KEY, opt.init(KEY, X))[1])
    trees = json.dumps(header_of(path)["trees"])
    assert "OpenESState" in trees
    assert not [name for name in ("jaxstoch", "optax", "builtins") if name in trees]


def test_a_class_may_move_and_change_its_name(path):
    before = collections.namedtuple("Before", ["moved", "renamed"], module="gone")
    fresh = js.CMAES().init(KEY, X)
    js.save(path, fresh.replace(asked=before(X, X + 1)))
    before._fields = None  # As good as deleted.
    after = collections.namedtuple("After", ["moved", "renamed"])
    asked = js.load(path, fresh).asked
    assert type(asked) is after and asked.renamed.tolist() == [1, 1, 1]


def test_migrations_apply_in_order_from_the_version_of_the_file(path, monkeypatch):
    def rename(old, new):
        def migration(root, notes):
            fields = root.children["state"].children
            fields[new] = fields.pop(old)

        return migration

    js.save(path, {"a": np.int32(7)})
    before = path.read_bytes()
    later = (*migrations._MIGRATIONS, rename("a", "b"), rename("b", "c"))
    monkeypatch.setattr(migrations, "_MIGRATIONS", later)
    monkeypatch.setattr(files, "VERSION", len(later) + 1)
    assert js.load(path, {"c": np.int32(0)}) == {"c": 7}
    assert path.read_bytes() == before


def test_two_writers_leave_one_whole_file(path):
    def write_and_read(number):
        js.save(path, np.full(10_000, number, np.int32))
        return len(set(js.load(path, np.zeros(10_000, np.int32)).tolist()))

    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert set(pool.map(write_and_read, range(60))) == {1}
    assert list(path.parent.iterdir()) == [path]


def test_a_draft_is_not_shared_and_one_left_behind_is_used_again(path):
    path.with_name(f".{path.name}.partial").write_bytes(b"from a killed process")
    with atomic.replacing(path) as first:
        with atomic.replacing(path) as second:
            first.write(b"first")
            second.write(b"second")
        assert path.read_bytes() == b"second"
    assert path.read_bytes() == b"first" and list(path.parent.iterdir()) == [path]


WRITER = """
import errno, fcntl, pathlib, runpy, sys

def unsupported(*args):
    raise OSError(errno.ENOSYS, "Function not implemented")

fcntl.flock = unsupported
with runpy.run_path(sys.argv[1])["replacing"](pathlib.Path(sys.argv[2])) as file:
    file.write(sys.argv[3].encode())
    file.flush()
    print(flush=True)
    input()
"""


def test_two_processes_without_locks_leave_one_whole_file(path):
    writers, pipes = {}, {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    for text in ("the longer text", "short"):
        command = sys.executable, "-c", WRITER, atomic.__file__, path, text
        writers[text] = subprocess.Popen(command, **pipes)
        writers[text].stdout.readline()
    for text, writer in writers.items():
        writer.communicate(b"\n", timeout=60)
        assert writer.returncode == 0 and path.read_text() == text
    assert list(path.parent.iterdir()) == [path]


def test_the_draft_is_written_through_its_lock(path, monkeypatch):
    locked = []
    monkeypatch.setattr("fcntl.flock", lambda descriptor, how: locked.append(descriptor))
    with atomic.replacing(path) as file:
        assert locked == [file.fileno()]


def test_the_mode_stays_and_the_rename_is_synced(path, monkeypatch):
    def sync(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), path.read_bytes()))
        if synced[-1][0]:
            raise OSError(errno.EINVAL, "This file system cannot sync a folder")

    synced = []
    path.write_bytes(b"old")
    path.chmod(0o600)
    monkeypatch.setattr(os, "fsync", sync)
    with atomic.replacing(path) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
        file.write(b"new")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert synced == [(False, b"old"), (True, b"new")]


def test_paths_that_are_not_plain(tmp_path, monkeypatch):
    def run(path):
        js.minimize(KEY, np.sum, X, js.RandomSearch(), max_steps=1, checkpoint=path)

    def sweep(path):
        js.sweep(KEY, abs, js.Real(0, 1), js.RandomSearch(), trials=1, checkpoint=path)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for use in (run, sweep, lambda path: js.save(path, X), lambda path: js.load(path, X)):
        use(f"~/{use.__name__}")
        assert (tmp_path / "home" / use.__name__).is_file()
        for path in ("gs://bucket/run.npz", Path("s3://bucket/run.npz"), "$RUNS/a", "home", ""):
            with pytest.raises(ValueError, match="URL|no folder here|is a folder"):
                use(path)
    assert os.listdir() == ["home"]
    js.save("./~/released.npz", X + 1)
    assert js.load("~/released.npz", X).sum() == 3
    js.save("n" * 255, X)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float8_e4m3fn])
def test_types_that_numpy_lacks(path, dtype):
    given = {"moments": np.array([0.5, -3], dtype), "one": np.array(2, dtype)}
    js.save(path, given)
    chex.assert_trees_all_equal(js.load(path, given), given, strict=True)


def test_two_leaves_with_one_path_are_kept_apart(path):
    tree = {"a/b": jnp.ones(2), "a": {"b": jnp.zeros(2)}}
    js.save(path, tree)
    chex.assert_trees_all_equal(js.load(path, tree), tree)


def test_the_store_of_a_study_is_not_called_damaged(path):
    js.Study(KEY, js.Real(0, 1), path=path)
    with pytest.raises(ValueError, match="read_trials"):
        js.load(path, X)
