"""Sorting, crowding, hypervolume and the archive, beside moocore and their definitions."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.archives.front import Archive
from jaxstoch.pareto import diversity, dominance


def cloud(count, objectives, seed=0):
    """Near a sphere, so that many points are on the front."""
    rng = np.random.default_rng(seed)
    points = np.abs(rng.normal(size=(count, objectives)))
    points *= rng.uniform(1, 1.3, (count, 1)) / np.linalg.norm(points, axis=1, keepdims=True)
    return points.astype(np.float32)


@pytest.mark.parametrize(("count", "objectives"), [(50, 2), (200, 3), (700, 2), (600, 5)])
def test_fronts_are_those_of_moocore(count, objectives):
    values = cloud(count, objectives)
    expected = moocore.pareto_rank(values)
    np.testing.assert_array_equal(jax.jit(dominance.fronts)(values), expected - expected.min())
    np.testing.assert_array_equal(jax.jit(dominance.is_optimal)(values), expected == expected.min())


def test_sorting_takes_linear_memory():
    values = jax.ShapeDtypeStruct((16_384, 3), np.float32)
    memory = jax.jit(dominance.fronts).lower(values).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 16_384**2 / 32


def test_crowding_adds_the_gaps_within_each_front():
    values = jnp.array([[0.25, 0.5], [0, 1], [1, 1], [1, 0], [0.5, 0.25]])
    found = diversity.crowding(values, jnp.array([0, 0, 1, 0, 0]))
    np.testing.assert_array_equal(found, [1.25, np.inf, np.inf, np.inf, 1.25])


@pytest.mark.parametrize("objectives", [1, 2, 3, 4, 6])
def test_hypervolume_is_that_of_moocore(objectives):
    values = np.round(cloud(150, objectives), 2)  # With ties, and some beyond the reference.
    expected = moocore.hypervolume(values, ref=1.2) if objectives > 1 else 1.2 - values.min()
    failed = np.vstack([values, np.full((2, objectives), [[np.nan], [np.inf]], np.float32)])
    tolerance = 1e-5 if objectives <= 4 else 1e-2
    np.testing.assert_allclose(js.hypervolume(failed, [1.2] * objectives), expected, tolerance)


def test_hypervolume_under_vmap_and_in_other_units():
    clouds, units = np.stack([cloud(30, 3, seed) for seed in range(4)]), np.array([1e-9, 1, 1e12])
    found = jax.jit(jax.vmap(lambda values: js.hypervolume(values, 2 * units)))(clouds * units)
    np.testing.assert_allclose(found, [1e3 * moocore.hypervolume(c, ref=2) for c in clouds], 1e-5)
    assert js.hypervolume(np.zeros((0, 2)), [1, 1]) == 0
    with pytest.raises(ValueError, match="reference"):
        js.hypervolume(clouds[0], [1, 1])


@pytest.mark.parametrize("objectives", [2, 3])
def test_an_archive_keeps_the_whole_front_or_thins_it_evenly(objectives):
    @jax.jit
    def archived(values):
        empty = Archive.empty(50, values[0], objectives, False)
        batches = values.reshape(-1, 50, objectives)
        return jax.lax.scan(lambda a, v: (a.add(v, v, None), None), empty, batches)[0]

    few = np.tile(cloud(500, objectives), (10, 1))
    kept = archived(few)
    assert sorted(kept.x[kept.used].tolist()) == sorted(moocore.filter_dominated(few).tolist())

    many = cloud(5000, objectives)
    many /= np.linalg.norm(many, axis=1, keepdims=True)
    sample = many[:512]
    many = many[np.argsort(many[:, 0])]  # The worst order for one that favours the old or the new.
    kept = np.asarray((kept := archived(many)).values[kept.used])
    np.testing.assert_array_equal(kept.min(axis=0), many.min(axis=0))
    assert moocore.hypervolume(kept, ref=1.1) > moocore.hypervolume(sample, ref=1.1)
