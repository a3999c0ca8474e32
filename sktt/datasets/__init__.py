"""Test problems and the sampling of Grasedyck, Kluge and Krämer."""

from sktt.datasets._pde import karhunen_loeve_pde
from sktt.datasets._sampling import sample_slices
from sktt.datasets._simulators import borehole, ishigami, otl_circuit, piston, sample_simulator
from sktt.datasets._tensors import add_noise, domino, inverse_norm, random_tensor_train

__all__ = [
    "add_noise",
    "borehole",
    "domino",
    "inverse_norm",
    "ishigami",
    "karhunen_loeve_pde",
    "otl_circuit",
    "piston",
    "random_tensor_train",
    "sample_simulator",
    "sample_slices",
]
