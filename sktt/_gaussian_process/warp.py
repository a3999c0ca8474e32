"""The *warp*: a monotone map between the values of the response and a normal latent variable.

Many responses vary by factors rather than by amounts, and are better modelled by their logarithm.
One parameter, the *strength* s, moves from the plain scale to a logarithmic one. A value y in
[0, 1] is first *bent* to

    b  =  log(1 + (e**s - 1) y) / s,

which lies in [0, 1] too. This is the logarithm of a response whose largest value is ``e**s`` times
its smallest, but it needs no natural zero. It is concave for s > 0, convex for s < 0, and tends to
y as s goes to 0. The *latent* value is b, standardised to mean 0 and variance 1 over the samples.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sktt._utils.state import stored
from sktt._utils.typing import Floats

# The formulas divide by the strength, so one that is closer to 0 than this is moved away from 0.
_MIN_STRENGTH = 1e-9
# Below this strength, ``exp(x) - 1`` would lose digits, and the slower `expm1` is used.
_MIN_STRENGTH_FOR_EXP = 1e-3


def bend(values: Floats, strength: Any) -> tuple[Any, Any]:
    """Return the bent values, and their derivatives by the `values`.

    The `strength` may be complex with a tiny imaginary part, as the complex-step derivative in
    `evidence` needs it. Both results are then complex.
    """
    if abs(strength) <= _MIN_STRENGTH:
        strength = strength + 2 * _MIN_STRENGTH
    growth = np.expm1(strength)
    stretched = growth * values
    logarithm = np.log1p(stretched.real)
    if np.iscomplexobj(stretched):
        # NumPy's complex log1p is inexact near 0. For a tiny imaginary part, first order is exact.
        logarithm = logarithm + 1j * stretched.imag / (1 + stretched.real)
    return logarithm / strength, growth / strength / (1 + stretched)


@stored("warp")
@dataclass(frozen=True)
class Warp:
    """The map between values and latent values: ``bent value == centre + spread * latent``."""

    #: The parameter s of the bend.
    strength: float
    #: The mean of the samples' bent values.
    centre: float
    #: The standard deviation of the samples' bent values.
    spread: float
    #: The way back to the values is an exponential. It is followed for this many factors of e
    #: beyond the samples, and from there on as a straight line, so that no prediction explodes.
    headroom: float = 1.0

    @classmethod
    def from_values(cls, values: Floats, strength: float) -> Warp:
        """Return the warp of this strength under which `values` have mean 0 and variance 1."""
        bent, _ = bend(values, strength)
        spread = float(bent.std())
        return cls(strength, float(bent.mean()), spread if spread != 0 else 1.0)

    def to_latent(self, values: Floats) -> Floats:
        """Return the latent values that belong to values in [0, 1]."""
        bent, _ = bend(values, self.strength)
        return (bent - self.centre) / self.spread

    def to_values(self, latent: Floats) -> Floats:
        """Undo `to_latent`: return ``(exp(s b) - 1) / (e**s - 1)`` for the bent values b."""
        strength, exponent, capped = self._exponents(latent)
        if abs(strength) < _MIN_STRENGTH_FOR_EXP:
            return (np.expm1(capped) + (exponent - capped)) / np.expm1(strength)

        # Beyond the cap, exp continues along its tangent: exp(capped) * (1 + exponent - capped).
        # The arrays may be large, so this is computed in place.
        exponential = exponent
        exponential -= capped
        exponential += 1
        exponential *= np.exp(capped)
        return (exponential - 1) / np.expm1(strength)

    def slopes(self, latent: Floats) -> Floats:
        """Return the derivatives of the values by the latent values, at `latent`."""
        strength, _, capped = self._exponents(latent)
        return self.spread * strength / np.expm1(strength) * np.exp(capped)

    def _exponents(self, latent: Floats) -> tuple[float, Floats, Floats]:
        """Return a non-zero strength s, the exponents ``s b``, and these capped by the headroom."""
        strength = self.strength if abs(self.strength) > _MIN_STRENGTH else _MIN_STRENGTH
        exponent = strength * self.spread * latent + strength * self.centre
        largest_at_samples = max(strength, 0)
        return strength, exponent, np.minimum(exponent, largest_at_samples + self.headroom)


#: The warp of a model whose latent values are the values themselves.
NO_WARP = Warp(strength=0.0, centre=0.0, spread=1.0)
