"""What ``make demo`` runs: a surrogate of the paper's stochastic PDE, fitted as you watch."""

import time

import numpy as np

from sktt import TTCompletion
from sktt.datasets import karhunen_loeve_pde, sample_slices

shape = (100,) * 5
rank = 6
# Each of the 100 levels of each parameter gets slice_density * rank**2 samples.
X = sample_slices(shape, rank, slice_density=6, random_state=0)
print(f"Solving the PDE at {len(X):,} of {np.prod(shape):,} parameter combinations.")
y = karhunen_loeve_pde(X)

start = time.perf_counter()
model = TTCompletion(rank, verbose=1).fit(X, y)
seconds = time.perf_counter() - start
print(f"{model.tensor_train_} in {seconds:.1f} s")

X_new = sample_slices(shape, rank, slice_density=6, random_state=1)
y_new = karhunen_loeve_pde(X_new)
error = np.linalg.norm(model.predict(X_new) - y_new) / np.linalg.norm(y_new)
print(f"Relative error at {len(X_new):,} combinations it has not seen: {error:.1e}")
