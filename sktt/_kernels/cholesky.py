# SHIM: until the compiled module has this name.
# ruff: noqa: F401, I001
from sktt._kernels.normal import cholesky, inverse_diagonal
