# SHIM
# ruff: noqa: F401, I001
from sktt._kernels.basis import IDENTITY_SCALE as AS_GIVEN
from sktt._kernels.basis import CompiledBasis as Functions
from sktt._kernels.basis import piecewise_basis as pieces
from sktt._kernels.basis import polynomial_basis as polynomials
from sktt._kernels.basis import fourier_basis as waves
