"""Quick forms of the experiments in benchmarks/reproduce.py."""

import numpy as np
import pytest

import jaxstoch as js
from benchmarks import reproduce, reproduce_hansen


def test_cem_on_the_norm():
    assert 5e-8 < np.median(reproduce.cem_on_the_norm(100)) < 1.5e-6


def test_a_mixture_puts_a_component_on_each_mode():
    found = np.abs(reproduce.cem_on_two_modes(50, 2) - [-2, 2]).max(axis=1) < 0.2
    assert found.mean() > 0.9


@pytest.mark.slow
def test_cem_finds_the_known_minima():
    np.testing.assert_allclose(reproduce.cem_on_known_minima(5), [0, 0.397887, -1, -1], atol=1e-3)


def test_csa_recovers_from_a_tiny_step():
    peak, rate, distance = reproduce.csa_from_a_tiny_step(9)
    assert 150 < peak < 200
    assert 0.85 < rate < 1.15
    assert -10.5 < distance < -8


def test_cumulation_speeds_up_the_cigar():
    evals = reproduce_hansen.cumulation(10, 3)[1]
    assert 1.6 < evals[0] / evals[-1] < 3 and evals[-1] < 1.25 * evals.min()


@pytest.mark.parametrize("cls", [js.CMAES, js.ExactCMAES])
@pytest.mark.slow
def test_invariance(cls):
    warped, shifted, scaled, cost = reproduce.invariance(cls, 5, 11)
    assert warped == 0
    assert max(shifted, scaled) < 1e-9
    assert 0.85 < cost < 1.15


def test_stationarity():
    assert max(reproduce.drift(js.ExactCMAES, 5000)[:3]) < 4


def test_stationarity_of_cmaes_to_first_order():
    """Its factor has no drift, so C = AAᵀ gains the square of half a step: under 1% at n = 5."""
    mean, step_size, _, growth = reproduce.drift(js.CMAES, 5000)
    assert max(mean, step_size) < 4
    assert abs(growth) < 0.012
