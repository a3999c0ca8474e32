"""SciPy's distributions, of the classic kind and of the new one, behind one interface.

A classic distribution, such as ``stats.norm(0, 1)``, calls its quantile function ``ppf``. A new
one, such as ``stats.Normal(mu=0, sigma=1)``, calls it ``icdf``. An object of another library is
accepted if it has either method.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from sktt._utils.typing import Floats


@dataclass(frozen=True)
class Distribution:
    """The distribution of one number."""

    #: The user's own object.
    wrapped: Any

    @classmethod
    def from_scipy(cls, candidate: Any) -> Distribution | None:
        """Wrap `candidate` if it has a quantile function, and otherwise return None."""
        if hasattr(candidate, "ppf") or hasattr(candidate, "icdf"):
            return cls(candidate)
        return None

    def quantiles(self, probabilities: Any) -> Any:
        """Return the values at which the cumulative distribution reaches these probabilities."""
        if getattr(self.wrapped, "ppf", None) is not None:
            return self.wrapped.ppf(probabilities)
        return self.wrapped.icdf(probabilities)

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and the highest possible value. Both are infinite if it does not say."""
        if not hasattr(self.wrapped, "support"):
            return -np.inf, np.inf
        low, high = self.wrapped.support()
        return float(low), float(high)

    @property
    def is_discrete(self) -> bool:
        if isinstance(self._family, stats.rv_discrete):
            return True
        # The new kind is told by the name of its base class. That class is private, and a ``pmf``
        # proves nothing, because the continuous ones have one too.
        return any(base.__name__ == "DiscreteDistribution" for base in type(self.wrapped).__mro__)

    @property
    def listed_values(self) -> Floats | None:
        """The sorted values of one made by ``stats.rv_discrete(values=...)``, or else None.

        Unlike those of other discrete distributions, they need not be whole steps apart.
        """
        values = getattr(self._family, "xk", None)
        if values is None:
            return None
        shift = self.support[0] - values[0]  # This is its ``loc``, which ``xk`` leaves out.
        return values + shift

    @property
    def is_whole(self) -> bool:
        """Whether it takes only whole numbers."""
        values = self.listed_values
        if values is None:
            # The values of other discrete distributions are whole steps apart, so one tells all.
            values = self.quantiles(0.5)
        return self.is_discrete and not np.any(values % 1)

    @property
    def _family(self) -> Any:
        """``stats.poisson`` for ``stats.poisson(3)``. One without a family stands for itself."""
        return getattr(self.wrapped, "dist", self.wrapped)
