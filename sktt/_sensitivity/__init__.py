"""Means, marginals and shares of the variance, under distributions of the columns."""
