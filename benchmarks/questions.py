"""The time that exact answers take for a train of 100 modes."""

from common import timed

from sktt.datasets import random_tensor_train

train = random_tensor_train((20,) * 100, 10, random_state=0)
for name, question in {
    "mean": train.mean,
    "var": train.var,
    "marginal of two modes": lambda: train.marginal([3, 70]),
    "sobol_indices": train.sobol_indices,
    "sobol_indices with pairs": lambda: train.sobol_indices(pairs=True),
    "argmax(10)": lambda: train.argmax(10),
}.items():
    print(f"{name:25} {1e3 * timed(question)[1]:6.1f} ms")
