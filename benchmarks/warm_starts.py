"""What a warm start saves: `python -m benchmarks.warm_starts [optimizer ...]`.

A rotated ellipsoid of condition 1e6 is minimized, and then its minimum moves a little. The warm run
starts from the earlier state, and the cold one from the earlier solution. Each key has a rotation,
a minimum and a shift of its own. The figures are medians of the evaluations, verification included.
"""

import argparse
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxstoch as js

TARGETS = {"float64": 1e-8, "float32": 1e-4}


def ellipsoid(x, rotation, center, offset):
    return js.functions.ellipsoid(rotation @ (x - center)) + offset


def compare(opt, n, dtype, seed, shift, offset):
    """Cold and warm evaluations, to the target and to convergence; inf for a run that failed."""
    rng, keys = np.random.default_rng(seed), jax.random.split(jax.random.key(seed))
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0].astype(dtype)
    center, direction = rng.normal(size=(2, n)).astype(dtype)

    def solve(key, start, center, target=-np.inf):
        args = rotation, center, np.asarray(offset, dtype)
        return js.minimize(key, ellipsoid, start, opt, args=args, target=target)

    earlier, counts = solve(keys[0], jnp.zeros(n, dtype), center), []
    for target in (offset + TARGETS[dtype], -np.inf):
        for start in (earlier.params, earlier.state):
            later = solve(keys[1], start, center + shift * direction, target)
            solved = later.success and later.value <= offset + TARGETS[dtype]
            counts.append(int(later.evals) if solved else np.inf)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("optimizers", nargs="*", default=["CMAES", "BFGS"])
    parser.add_argument("--sizes", nargs="+", type=int, default=[10, 20])
    parser.add_argument("--dtypes", nargs="+", default=list(TARGETS))
    parser.add_argument("--shifts", nargs="+", type=float, default=[0.01], help="per coordinate")
    parser.add_argument("--offsets", nargs="+", type=float, default=[0.0], help="least values")
    parser.add_argument("--keys", type=int, default=15)
    chosen = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| optimizer | n | precision | shift | offset | target: cold | warm | ratio", end=" ")
    print("| convergence: cold | warm | ratio | failed: cold | warm |\n" + "|---" * 13 + "|")
    cases = chosen.optimizers, chosen.sizes, chosen.dtypes, chosen.shifts, chosen.offsets
    for name, n, dtype, shift, offset in itertools.product(*cases):
        opt = getattr(js, name)()
        runs = np.array([compare(opt, n, dtype, i, shift, offset) for i in range(chosen.keys)])
        pairs = np.median(runs, axis=0).reshape(2, 2)
        cells = [f"{cold:.0f} | {warm:.0f} | {warm / cold:.2f}" for cold, warm in pairs]
        failed = np.isinf(runs).reshape(-1, 2).sum(axis=0)
        print("", name, n, dtype, shift, offset, *cells, *failed, "", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
