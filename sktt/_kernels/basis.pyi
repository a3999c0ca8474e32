"""A `Scale` turns a column's number into the argument of the functions: see ``basis.pyx``."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from sktt._utils.typing import Floats, Scale

#: The scale under which the argument is the number itself.
IDENTITY_SCALE: Scale

class CompiledBasis:
    """The basis functions of one column. Make one with the functions below."""

    @property
    def size(self) -> int:
        """The number of functions."""

def polynomial_basis(scale: Scale, centres: Floats, scales: Floats, size: int) -> CompiledBasis:
    """Return the polynomials of degrees below `size` of a three-term recurrence."""

def fourier_basis(scale: Scale, size: int) -> CompiledBasis:
    """Return 1, and then sine and cosine of each frequency, orthonormal on the period [-1, 1]."""

def piecewise_basis(
    scale: Scale, function: Callable[[Floats], Floats], knots: ArrayLike, degree: int
) -> CompiledBasis:
    """Return the columns of ``function(arguments)``, which are polynomials between `knots`."""
