# SHIM
# ruff: noqa: F401, I001
from sktt._kernels.normal_matrix import normal_matrix
from sktt._kernels.cholesky import cholesky, inverse_diagonal
from sktt._kernels.block_solver import BlockSolver
