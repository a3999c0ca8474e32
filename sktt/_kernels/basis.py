# SHIM: until the compiled module has this name.
# ruff: noqa: F401, I001
from sktt._kernels.functions import AS_GIVEN as IDENTITY_SCALE
from sktt._kernels.functions import Functions as CompiledBasis
from sktt._kernels.functions import pieces as piecewise_basis
from sktt._kernels.functions import polynomials as polynomial_basis
from sktt._kernels.functions import waves as fourier_basis
