# SHIM
# ruff: noqa: F401, I001
from sktt._kernels.evaluation import evaluate
