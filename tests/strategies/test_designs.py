"""Sobol's sequence and the grid."""

import itertools

import jax
import numpy as np

import jaxstoch as js

KEY = jax.random.key(0)


def first_batch(optimizer, space, key=KEY):
    return jax.device_get(optimizer.ask(key, optimizer.init(key, space))[0])


def test_scrambling_keeps_one_point_in_every_cell_of_a_net():
    space = js.Real(0, 1, shape=5)
    points, other = (first_batch(js.QuasiRandomSearch(), space, k) for k in jax.random.split(KEY))
    assert (np.sort(np.floor(64 * points), axis=0) == np.arange(64)[:, None]).all()
    for across in (2, 8, 32):
        assert len(np.unique(np.floor(points[:, :2] * [across, 64 // across]), axis=0)) == 64
    assert not np.isin(points, other).any()


def test_the_grid_grows_finer_and_repeats_no_point():
    space = js.Real(1e-4, 1, log=True), js.Integer(1, 4), js.Integer(1, 9, log=True)
    points = np.transpose(first_batch(js.GridSearch(population=200), space)).astype(float)
    points[:, 0] = np.log10(points[:, 0]).round(3)
    assert set(map(tuple, points[:8])) == set(itertools.product((-4, 0), (1, 4), (1, 9)))
    assert set(map(tuple, points[:27])) == set(itertools.product((-4, -2, 0), (1, 3, 4), (1, 3, 9)))
    assert len(np.unique(points, axis=0)) == 200
