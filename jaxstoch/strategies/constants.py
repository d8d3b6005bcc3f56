"""The default settings of CMA-ES: Hansen 2016, "The CMA Evolution Strategy: A Tutorial"
(arXiv:1604.00772), table 1."""

import math
from typing import NamedTuple

import numpy as np

from jaxstoch.core import checks
from jaxstoch.core.pytree import is_traced


class Constants(NamedTuple):
    weights: np.ndarray
    """The recombination weights, by rank. The positive ones sum to 1; the negative ones enter only
    the covariance update."""
    mu_eff: float  # The variance effective selection mass.
    step_path_rate: float  # c_σ
    damping: float  # d_σ
    shape_path_rate: float  # c_c
    rank_one_rate: float  # c₁
    rank_mu_rate: float  # c_μ
    expected_norm: float  # E‖N(0, I)‖


def default_population(n: int) -> int:
    return 4 + int(3 * math.log(n))  # eq. 48


def check_alpha_cov(alpha_cov: float) -> None:
    if is_traced(alpha_cov):
        raise TypeError(
            "alpha_cov must be a Python number, got a traced one. To vary the rates under jit or "
            "vmap, use rank_one_rate and rank_mu_rate of ExactCMAES."
        )
    checks.number("alpha_cov", alpha_cov, above=0, at_most=4)


def constants(n: int, population: int, alpha_cov: float = 2.0) -> Constants:
    """The default strategy parameters for `n` dimensions and a population of λ."""
    raw = math.log((population + 1) / 2) - np.log(np.arange(1, population + 1))  # eq. 49
    positive, negative = raw[: population // 2], raw[population // 2 :]
    mu_eff = float(positive.sum() ** 2 / (positive**2).sum())
    mu_eff_minus = float(negative.sum() ** 2 / (negative**2).sum())

    step_path_rate = (mu_eff + 2) / (n + mu_eff + 5)  # eq. 55
    damping = 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + step_path_rate
    shape_path_rate = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)  # eq. 56
    alpha = float(alpha_cov)
    rank_one = alpha / ((n + 1.3) ** 2 + mu_eff)  # eq. 57
    gain = alpha * (mu_eff + 1 / mu_eff - 1.75)
    rank_mu = min(1 - rank_one, gain / ((n + 2) ** 2 + alpha * mu_eff / 2))  # eq. 58

    # Eq. 50-52. The last limit keeps the covariance positive definite.
    negative_sum = min(
        1 + rank_one / rank_mu,
        1 + 2 * mu_eff_minus / (mu_eff + 2),
        (1 - rank_one - rank_mu) / (n * rank_mu),
    )
    return Constants(
        # Eq. 53.
        weights=np.concatenate(
            [positive / positive.sum(), negative_sum * negative / -negative.sum()]
        ),
        mu_eff=mu_eff,
        step_path_rate=step_path_rate,
        damping=damping,
        shape_path_rate=shape_path_rate,
        rank_one_rate=rank_one,
        rank_mu_rate=rank_mu,
        expected_norm=math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n)),
    )


def negative_weights(population: int) -> tuple[np.ndarray, float]:
    """The negative weights by rank, scaled to sum to −1, and their selection mass μ_eff⁻."""
    negative = np.minimum(math.log((population + 1) / 2) - np.log(np.arange(1, population + 1)), 0)
    return negative / -negative.sum(), float(negative.sum() ** 2 / (negative**2).sum())


def diagonal_constants(n: int, population: int) -> Constants:
    """The larger learning rates of a diagonal covariance: Akimoto and Hansen 2020, "Diagonal
    acceleration for covariance matrix adaptation evolution strategies".
    """
    c = constants(n, population)
    rank_one = 1 / (4 * (n + 1) ** 0.75 + c.mu_eff / 2)
    gain = c.mu_eff + 1 / c.mu_eff - 2 + population / (2 * (population + 5))
    rank_mu = min(gain * rank_one, 1 - rank_one)
    negative, mu_eff_minus = negative_weights(population)
    negative_sum = min(1 + rank_one / rank_mu, 1 + 2 * mu_eff_minus / (c.mu_eff + 2))
    return c._replace(
        weights=np.maximum(c.weights, 0) + negative_sum * negative,
        shape_path_rate=math.sqrt(c.mu_eff * rank_one) / 2,
        rank_one_rate=rank_one,
        rank_mu_rate=rank_mu,
    )


def utilities(population: int) -> np.ndarray:
    """Weights by rank that sum to 0: Wierstra et al. 2014, "Natural evolution strategies"."""
    raw = np.maximum(math.log(population / 2 + 1) - np.log(np.arange(1, population + 1)), 0)
    return raw / raw.sum() - 1 / population
