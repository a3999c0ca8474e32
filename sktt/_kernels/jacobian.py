# SHIM
# ruff: noqa: F401, I001
from sktt._kernels.normal_operator import normal_operator, split_unknowns
