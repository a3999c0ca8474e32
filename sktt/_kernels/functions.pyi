from collections.abc import Callable

from numpy.typing import ArrayLike

from sktt._utils.typing import Floats, Scale

AS_GIVEN: Scale

class Functions:
    @property
    def size(self) -> int: ...

def polynomials(scale: Scale, centres: Floats, scales: Floats, size: int) -> Functions: ...
def waves(scale: Scale, size: int) -> Functions: ...
def pieces(
    scale: Scale, function: Callable[[Floats], Floats], knots: ArrayLike, degree: int
) -> Functions: ...
