"""What ``make demo`` runs: a surrogate of the paper's stochastic PDE, fitted as you watch."""

import time

import numpy as np

from sktt import TTCompletion
from sktt.datasets import karhunen_loeve_pde, sample_slices

shape, rank = (100,) * 5, 6
X = sample_slices(shape, rank, slice_density=6, random_state=0)
control = sample_slices(shape, rank, slice_density=6, random_state=1)
print(f"Solving the PDE at {len(X):,} of {np.prod(shape):,} parameter combinations.")
y, truth = karhunen_loeve_pde(X), karhunen_loeve_pde(control)

start = time.perf_counter()
model = TTCompletion(rank, verbose=1).fit(X, y)
seconds = time.perf_counter() - start

error = np.linalg.norm(model.predict(control) - truth) / np.linalg.norm(truth)
print(f"{model.tensor_train_} in {seconds:.1f} s")
print(f"Relative error at {len(control):,} combinations it has not seen: {error:.1e}")
