import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxstoch.core import sampling

KEY = jax.random.key(7)
words = jax.random.key_data


def test_bits_and_keys_are_those_of_jax():
    np.testing.assert_array_equal(sampling.bits(KEY, (33, 5)), jax.random.bits(KEY, (33, 5)))
    np.testing.assert_array_equal(words(sampling.split(KEY, 9)), words(jax.random.split(KEY, 9)))
    np.testing.assert_array_equal(
        words(sampling.fold_in(KEY, 12)), words(jax.random.fold_in(KEY, 12))
    )


def test_normals_are_the_exact_transform_at_every_angle_and_into_the_tails():
    b = np.arange(2**23, dtype=np.uint32) << 9
    a = np.geomspace(1, 2**32, 2**23).astype(np.int64).clip(0, 2**32 - 1).astype(np.uint32)
    pairs = np.asarray(jax.jit(sampling.polar_pairs)(a, b)).astype(complex)
    np.testing.assert_allclose(np.exp(-(pairs.real**2) / 2), (a // 2 + 0.5) / 2**31, rtol=1e-5)
    found = np.asarray(jax.jit(sampling.to_normal)(pairs.astype(np.complex64)))
    exact = pairs.real * np.exp(1j * np.pi * pairs.imag)
    np.testing.assert_allclose(found[0], exact.real, rtol=1e-6)
    np.testing.assert_allclose(found[1], exact.imag, rtol=1e-6)
    assert np.all(found != 0)


def test_normals_agree_with_those_of_jax_tails_included():
    count = 4_000_001
    ours, theirs = sampling.normal(KEY, (count,), np.float32), jax.random.normal(KEY, (count,))
    edges = [-np.inf, *np.arange(-4.5, 4.6, 0.25), np.inf]
    found, peer = (np.histogram(z, edges)[0] for z in (ours, theirs))
    assert stats.chi2_contingency([found, peer]).pvalue > 0.01
    assert stats.chisquare(found, count * np.diff(special.ndtr(edges))).pvalue > 0.01
    # The two halves of a pair are independent, in size too.
    first, second = np.asarray(ours[: count // 2]), np.asarray(ours[count // 2 + 1 :])
    for power in (1, 2):
        assert abs(np.corrcoef(first**power, second**power)[0, 1]) < 0.003


def test_samples_have_their_distributions():
    z = np.asarray(sampling.normal(KEY, (200_000, 2), np.float32))
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(z.T)[0, 1]) < 0.01
    u = sampling.uniform(KEY, (100_000,), np.float32)
    assert stats.kstest(u, "uniform").pvalue > 0.01
    assert stats.chisquare(np.bincount(sampling.integers(KEY, (70_000,), 7))).pvalue > 0.01


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_wide_keys_give_distinct_streams(impl):
    assert len({int(sampling.bits(jax.random.key(seed, impl=impl))) for seed in range(20)}) == 20
