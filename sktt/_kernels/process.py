# SHIM
# ruff: noqa: F401, I001
from sktt._kernels.gaussian_process import CompiledProcess
