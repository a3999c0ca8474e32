"""SciPy's distributions, of the classic kind and of the new one, behind one interface."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from sktt._utils.typing import Floats


@dataclass(frozen=True)
class Distribution:
    wrapped: Any

    @classmethod
    def from_scipy(cls, given: Any) -> Distribution | None:
        return cls(given) if hasattr(given, "ppf") or hasattr(given, "icdf") else None

    def quantiles(self, shares: Any) -> Any:
        return (getattr(self.wrapped, "ppf", None) or self.wrapped.icdf)(shares)

    @property
    def support(self) -> tuple[float, float]:
        low, high = (
            self.wrapped.support() if hasattr(self.wrapped, "support") else (-np.inf, np.inf)
        )
        return float(low), float(high)

    @property
    def _family(self) -> Any:
        return getattr(self.wrapped, "dist", self.wrapped)

    @property
    def is_discrete(self) -> bool:
        """Continuous ones of the new kind have a `pmf` too, and their base class is private."""
        names = [each.__name__ for each in type(self.wrapped).__mro__]
        return "DiscreteDistribution" in names or isinstance(self._family, stats.rv_discrete)

    @property
    def listed_values(self) -> Floats | None:
        """The values of one that was made from a list of them."""
        values = getattr(self._family, "xk", None)
        return None if values is None else values + (self.support[0] - values[0])

    @property
    def is_whole(self) -> bool:
        values = self.quantiles(0.5) if self.listed_values is None else self.listed_values
        return self.is_discrete and not np.any(values % 1)


Distribution.of = Distribution.from_scipy  # SHIM
Distribution.listed = Distribution.listed_values  # SHIM
Distribution.given = property(lambda self: self.wrapped)  # SHIM
