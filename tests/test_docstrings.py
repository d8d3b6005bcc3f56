"""Every export has an example in its docstring, and the example gives what it shows."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.optuna import Sampler


def exports(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", member) for inner, member in exports(value))
        else:
            yield name, value


EXPORTS = dict(exports(js)) | {"optuna.Sampler": Sampler}


def test_every_export_has_an_example():
    pattern = re.compile(r"^ *Examples:\n +>>> ", re.MULTILINE)
    assert not [name for name, value in EXPORTS.items() if not pattern.search(value.__doc__ or "")]


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPORTS)
def test_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"js": js, "jax": jax, "jnp": jnp, "np": np}
    runner, report = doctest.DocTestRunner(verbose=False), []
    for test in doctest.DocTestFinder().find(EXPORTS[name], name, globs=namespace):
        runner.run(test, out=report.append)
    assert runner.tries > 0
    assert runner.failures == 0, "".join(report)
