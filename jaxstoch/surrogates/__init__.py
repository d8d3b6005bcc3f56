"""Methods that fit a model to the values, and search the model."""

from jaxstoch.surrogates.bayesian_optimization import BayesianOptimization

__all__ = ["BayesianOptimization"]
