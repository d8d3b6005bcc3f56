"""The workloads beside an earlier commit of this library: `python -m benchmarks.earlier COMMIT`.

That commit is unpacked under another name, so both take turns in one process. Names of workloads
may follow.
"""

import importlib
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxstoch as js
from benchmarks.timing import Program, alternate, device, row, table
from benchmarks.workloads import SIGMA, WORKLOADS


def imported(commit, folder):
    archive = subprocess.check_output(["git", "archive", f"{commit}:jaxstoch"])
    (package := Path(folder, "jaxstoch_earlier")).mkdir()
    subprocess.run(["tar", "-x", "-C", package], input=archive, check=True)
    for file in package.rglob("*.py"):
        file.write_text(re.sub(r"\bjaxstoch\b", package.name, file.read_text()))
    sys.path.insert(0, folder)
    return importlib.import_module(package.name)


def scan_with(library, load):
    opt = library.CMAES(SIGMA, load.population)
    return load.scanned(
        lambda key: opt.init(key, jnp.zeros(load.n)),
        lambda key, state: opt.step(key, state, js.functions.rosenbrock),
    )


def main(commit, *names):
    columns = "workload", "µs a step", "ratio", "compile, s", "final value"
    table(f"CMAES, {device()}. Pairs are now / {commit}.", *columns)
    with tempfile.TemporaryDirectory() as folder:
        libraries = js, imported(commit, folder)
        for name in names or WORKLOADS:
            load = WORKLOADS[name]
            both = [Program(*scan_with(library, load)) for library in libraries]
            now, then = 1e6 * np.array(alternate(both)) / load.steps
            row(
                name,
                f"{now:.4g} / {then:.4g}",
                f"**{then / now:.2f}**",
                " / ".join(f"{each.compile_seconds:.2f}" for each in both),
                " / ".join(f"{np.median(each().best_value):.3g}" for each in both),
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
