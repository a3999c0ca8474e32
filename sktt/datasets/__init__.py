"""Test problems and the sampling of Grasedyck, Kluge and Krämer."""

from sktt.datasets._pde import karhunen_loeve_pde
from sktt.datasets._sampling import sample_slices
from sktt.datasets._tensors import add_noise, domino, inverse_norm, random_tensor_train

__all__ = [
    "add_noise",
    "domino",
    "inverse_norm",
    "karhunen_loeve_pde",
    "random_tensor_train",
    "sample_slices",
]
