"""One column's factor of the kernel.

It is a matrix C between a few nodes, and ``features(x) @ C @ features(x')`` elsewhere, so that its
cost is that of matrix products. C is centred and has variance 1 over the samples: how much a column
matters is then one number, and how it bends is another.
"""

from __future__ import annotations

import numpy as np

from sktt._gaussian_process.nodes import Nodes
from sktt._utils.typing import Floats


def _correlations(distances: Floats) -> tuple[Floats, Floats]:
    """The three smooth kernels less 1, which keeps their digits, and ``distance * slope``."""
    squares, five, three = distances**2, np.sqrt(5) * distances, np.sqrt(3) * distances
    gaussian, decay5, decay3 = np.expm1(-squares / 2), np.expm1(-five), np.expm1(-three)
    series = five**2 * (
        -1 / 6 + five**2 * (1 / 24 + five * (-1 / 45 + five * (1 / 144 - five / 630)))
    )
    matern5 = np.where(five < 0.02, series, decay5 + (five + five**2 / 3) * (1 + decay5))
    values = gaussian, matern5, decay3 + three * (1 + decay3)
    slopes = (
        -squares * (1 + gaussian),
        -(five**2) / 3 * (1 + five) * (1 + decay5),
        -(three**2) * (1 + decay3),
    )
    return np.array(values), np.array(slopes)


class Factor:
    """The factor's matrix as a function of its shape, for samples with some `features`."""

    def __init__(self, nodes: Nodes, features: Floats) -> None:
        self.n_shapes, self.mean = nodes.n_shapes, features.mean(axis=0)
        self.second_moments = features.T @ features / len(features)
        if self.n_shapes and nodes.positions is not None:
            at_samples = features @ nodes.positions
            self.positions = (nodes.positions - at_samples.mean()) / (at_samples.std() or 1.0)

    def _centred(self, matrices: Floats) -> Floats:
        means = matrices @ self.mean
        return matrices - means[:, None] - means[:, :, None] + (means @ self.mean)[:, None, None]

    def matrices(self, shape: Floats) -> Floats:
        """C, followed by its derivatives by the first `n_shapes` entries of `shape`."""
        identity = np.eye(len(self.mean))
        raw = self._raw(shape, identity) if self.n_shapes else identity[None]
        centred = self._centred(raw)
        variances = centred.reshape(len(raw), -1) @ self.second_moments.ravel()
        if variances[0] < 1e-12 * np.abs(centred[0]).max() or not variances[0]:
            return np.zeros_like(centred)  # all samples share one value
        centred /= variances[0]
        centred[1:] -= centred[0] * (variances[1:] / variances[0])[:, None, None]
        return centred

    def _raw(self, shape: Floats, identity: Floats) -> Floats:
        length, rate, shares = np.exp(shape[0]), shape[1], np.exp(shape[2 : self.n_shapes])
        bent = rate * self.positions
        if abs(rate) > 1e-4:
            warped = np.expm1(bent) / rate
            change = (self.positions * np.exp(bent) - warped) / rate
        else:
            warped = self.positions * (1 + bent / 2 + bent**2 / 6)
            change = self.positions**2 * (1 / 2 + bent / 3)
        steps = warped[:, None] - warped
        values, slopes = _correlations(np.abs(steps) / length)
        parts = [*(shares[:2, None, None] * values[1:]), *(shares[2:, None, None] * identity)]
        slope = slopes[0] + shares[0] * slopes[1] + shares[1] * slopes[2]
        stretch = (change[:, None] - change) / np.where(steps == 0, 1, steps)
        return np.array([values[0] + sum(parts), -slope, slope * stretch, *parts])
