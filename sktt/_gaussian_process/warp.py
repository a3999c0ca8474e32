"""A scale for the response, from concave through linear to convex."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sktt._utils.state import stored
from sktt._utils.typing import Floats


def bend(values: Floats, strength: Any) -> tuple[Any, Any]:
    """Map [0, 1] onto itself by ``log(1 + (e**s - 1) y) / s``; return the slopes too.

    It is the logarithm of a response whose ends are ``e**s`` apart, but needs no natural zero.
    """
    strength = strength if abs(strength) > 1e-9 else strength + 2e-9
    growth = np.expm1(strength)
    # NumPy's complex log1p is inexact near 0, and derivatives are taken by complex steps.
    inner = growth * values
    logarithm = np.log1p(inner.real) + (
        1j * inner.imag / (1 + inner.real) if np.iscomplexobj(inner) else 0
    )
    return logarithm / strength, growth / strength / (1 + inner)


@stored("warp")
@dataclass(frozen=True)
class Warp:
    """``bend(value, strength) == centre + spread * latent``"""

    strength: float
    centre: float
    spread: float
    #: Growth turns linear e**headroom times above the largest sample, so that no guess explodes.
    headroom: float = 1.0

    @classmethod
    def of(cls, values: Floats, strength: float) -> Warp:
        bent = bend(values, strength)[0]
        return cls(strength, float(bent.mean()), float(bent.std()) or 1.0)

    def to_latent(self, values: Floats) -> Floats:
        return (bend(values, self.strength)[0] - self.centre) / self.spread

    def _exponents(self, latent: Floats) -> tuple[float, Floats, Floats]:
        strength = self.strength if abs(self.strength) > 1e-9 else 1e-9
        exponent = strength * self.spread * latent + strength * self.centre
        return strength, exponent, np.minimum(exponent, max(strength, 0) + self.headroom)

    def to_values(self, latent: Floats) -> Floats:
        strength, exponent, capped = self._exponents(latent)
        if abs(strength) < 1e-3:  # exp is faster, but would lose digits here
            return (np.expm1(capped) + (exponent - capped)) / np.expm1(strength)
        exponent -= capped
        exponent += 1
        exponent *= np.exp(capped)
        return (exponent - 1) / np.expm1(strength)

    def slopes(self, latent: Floats) -> Floats:
        strength, _, capped = self._exponents(latent)
        return self.spread * strength / np.expm1(strength) * np.exp(capped)


NO_WARP = Warp(0.0, 0.0, 1.0)
