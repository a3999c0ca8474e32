"""A fitted regressor as its predictions, questions and choices see it."""

from sktt._surrogate.surrogate import Component, Mixture, Surrogate

__all__ = ["Component", "Mixture", "Surrogate"]
