"""The examples in the documentation run and pass mypy, and it covers what the package exports."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxstoch as js
from tests.contract.subjects import Traits, stages_of_auto, subjects

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def marked(page):
    quick = page.name in ("README.md", "extending.md")
    return pytest.param(page, id=page.name, marks=[] if quick else [pytest.mark.slow])


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), str(page), "exec"), {"__name__": "__main__"})


TYPED_USE = """
from typing import assert_type

import jax
import jax.numpy as jnp

import jaxstoch as js
from jaxstoch.strategies.cmaes import CMAESState

key, f, x = jax.random.key(0), js.functions.sphere, jnp.ones(2)
assert_type(js.multistart(key, f, x).runs.value, jax.Array)
assert_type(js.minimize(key, f, x).value, jax.Array)
assert_type(js.CMAES().init(key, x).method, CMAESState)


def with_traced_sigma(sigma: jax.Array) -> jax.Array:
    return js.minimize(key, f, x, js.CMAES(sigma=sigma)).value
"""


@pytest.mark.slow
def test_examples_pass_mypy(tmp_path):
    programs = {"typed_use": TYPED_USE}
    for page in PAGES:
        name = re.sub(r"\W", "_", str(page.relative_to(ROOT)))
        programs[name] = "\n".join(examples(page))
    for name, program in programs.items():
        (tmp_path / f"{name}.py").write_text(program)
    # With a user's settings rather than the project's, but looking inside every function.
    options = ["--config-file=", "--check-untyped-defs", "--ignore-missing-imports"]
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "--follow-imports=silent", "."],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert f"{len(programs)} source files" in checked.stdout, checked.stdout + checked.stderr
    # mypy matches `**bounds` against every keyword argument, so no useful signature accepts it.
    unpacking = 'incompatible type "**dict['
    errors = [line for line in checked.stdout.splitlines() if ": error:" in line]
    assert not [error for error in errors if unpacking not in error]


def test_links_lead_somewhere():
    for page in [*PAGES, ROOT / "benchmarks" / "README.md"]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_export_is_in_the_manual():
    text = " ".join(page.read_text() for page in PAGES)
    assert not [name for name in js.__all__ if not re.search(rf"(`|js\.){name}\b", text)]


def test_every_exemption_names_a_test_and_gives_a_reason():
    sources = " ".join(path.read_text() for path in (ROOT / "tests" / "contract").glob("test_*.py"))
    tests = set(re.findall(r"^def (test_\w+)", sources, re.MULTILINE))
    for name, traits in (subjects() | stages_of_auto()).items():
        assert bool(traits.rough) == (traits.accuracy_in_five > Traits.accuracy_in_five), name
        assert traits.exempt.keys() <= tests and all(traits.exempt.values()), name
