# SHIM
# ruff: noqa: F401, I001
from sktt._kernels.sample_objective import SampleObjective
