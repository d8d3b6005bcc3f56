"""Finds the lowest-energy cluster of 13 Lennard-Jones atoms: `python lennard_jones.py [seed]`."""

import sys
import time

import jax
import jax.numpy as jnp

import jaxstoch as js

LOWEST = -44.326801  # Wales and Doye 1997, J. Phys. Chem. A 101, 5111: the icosahedron.


def distances(x):
    """Between all atoms, sorted. Moving, turning or renumbering a cluster leaves them unchanged."""
    atoms = x.reshape(-1, 3)
    return jnp.sort(jnp.linalg.norm(atoms[:, None] - atoms[None], axis=-1).ravel())


def main(seed=0, quick=False):
    # About one run in fifteen finds it, so the chance that all 512 miss it is below 1e-12.
    count = 128 if quick else 512
    start_key, key = jax.random.split(jax.random.key(seed))
    starts = jax.random.uniform(start_key, (count, 39), minval=-1, maxval=1)

    began = time.perf_counter()
    result = js.multistart(
        key, js.functions.lennard_jones, starts[0], js.CMAES(0.1), starts=starts, max_steps=1000
    )
    evals = int(result.runs.evals.sum())
    seconds = time.perf_counter() - began

    print(f"lowest energy: {result.value:.6f} (known: {LOWEST})")
    print(f"found by:      {(result.runs.value < LOWEST + 1e-3).sum()} of {count} runs")
    print(f"evaluations:   {evals:,} in {seconds:.1f} s, compilation included")
    print(f"evaluations per second: {evals / seconds:,.0f} on {jax.devices()[0].device_kind}")

    minima = js.diagnose(result, identify=distances)
    print(f"the lowest of {len(minima.values)} distinct clusters:")
    for energy, runs in zip(minima.values[:5], minima.counts, strict=False):
        print(f"  {energy:.4f} in {runs} of the runs")
    return result.value


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
