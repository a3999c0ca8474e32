"""The Bayesian model of noisy tables."""

from sktt._bayesian.estimator import BayesianTTRegressor

__all__ = ["BayesianTTRegressor"]
