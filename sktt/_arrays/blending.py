"""From the members to one array with error bars, all by the entries that were held out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize

from sktt._arrays.gaps import HeldOut
from sktt._arrays.members import Member, Members
from sktt._arrays.neighbours import mean_residuals
from sktt._gaussian_process.uncertainty import deviation
from sktt._utils.typing import Floats

_RESAMPLES, _LEAST_SHARE, _NEARLY_BEST, _MANY_GAPS = 24, 0.01, 0.7, 100
# Fewer gaps than this support neither a correction nor error bars that vary.
_FEWEST_GAPS, _FOLDS = 30, 5


def _resampled(held_out: HeldOut, rng: np.random.Generator) -> Iterator[Floats]:
    """Bootstrap weights. The errors within a gap go together, so a gap has one weight."""
    for _ in range(_RESAMPLES):
        yield rng.exponential(size=held_out.gaps.max() + 1)[held_out.gaps]


def _shares(errors: Floats, held_out: HeldOut, rng: np.random.Generator) -> Floats:
    """The convex combination of the rows with the least error, as a mean over resamples."""
    total = np.zeros(len(errors))
    for weights in _resampled(held_out, rng):
        sizes, vectors = np.linalg.eigh(errors * weights @ errors.T)
        root = (vectors * np.sqrt(np.maximum(sizes, 0))).T
        root /= np.linalg.norm(root, axis=0).min() + 1e-300
        target = np.append(np.zeros(len(root)), 1)
        system = np.vstack([root, np.ones(len(root))])
        found = scipy.optimize.nnls(system, target, maxiter=10_000)[0]
        total += found / found.sum()
    total *= total >= _LEAST_SHARE * _RESAMPLES
    # Few gaps tell the good members from the bad, but not the best from the good.
    squares = np.array([np.bincount(held_out.gaps, each**2) for each in errors])
    excess = squares - squares[np.argmin(squares.sum(axis=1))]
    chance = 2 * excess.std(axis=1) * np.sqrt(squares.shape[1])
    is_good = excess.sum(axis=1) <= np.minimum(chance, _NEARLY_BEST * squares.sum(axis=1).min())
    doubt = _MANY_GAPS / (_MANY_GAPS + held_out.gaps.max())
    return doubt * is_good / is_good.sum() + (1 - doubt) * total / total.sum()


def _cautious_fit(
    features: Floats, target: Floats, held_out: HeldOut, rng: np.random.Generator
) -> Floats:
    """Least squares with a light ridge, shrunk by how much of it resampling shows to be chance."""
    fits = []
    for weights in _resampled(held_out, rng):
        gram = features * weights @ features.T
        ridge = np.diag(0.01 * np.diag(gram) + 1e-300)
        fits.append(np.linalg.solve(gram + ridge, features @ (weights * target)))
    mean, gram = np.mean(fits, axis=0), features @ features.T
    chance = np.mean([(each - mean) @ gram @ (each - mean) for each in fits])
    return mean * max(0.0, 1 - 2 * chance / (mean @ gram @ mean + 1e-300))


def _shares_beside_plain(
    errors: Floats, n_plain: int, held_out: HeldOut, rng: np.random.Generator
) -> Floats:
    """The plain members come first. The best gives way as far as cross-validation shows a gain."""
    folds, blended = held_out.gaps % _FOLDS, np.zeros(errors.shape[1])
    if held_out.gaps.max() >= _MANY_GAPS or held_out.gaps.max() < _FOLDS:
        return _shares(errors, held_out, rng)
    for rows in folds == np.arange(_FOLDS)[:, None]:
        others = HeldOut(held_out.mask, np.unique(held_out.gaps[~rows], return_inverse=True)[1])
        blended[rows] = _shares(errors[:, ~rows], others, rng) @ errors[:, rows]
    plain = int(np.argmin(np.linalg.norm(errors[:n_plain], axis=1)))
    share = np.clip(
        _cautious_fit((errors[plain] - blended)[None], errors[plain], held_out, rng), 0, 1
    )
    return share * _shares(errors, held_out, rng) + (1 - share) * np.eye(len(errors))[plain]


@dataclass
class Blend:
    source: Members
    plain: list[Member]
    others: list[Member]
    held_out: HeldOut

    @cached_property
    def _truth(self) -> Floats:
        return self.source.values[self.held_out.mask]

    @cached_property
    def _weighted(self) -> list[tuple[Member, float]]:
        members, rng = self.plain + self.others, np.random.default_rng(self.source.seed)
        errors = np.array([each(False)[self.held_out.mask] - self._truth for each in members])
        shares = _shares_beside_plain(errors, len(self.plain), self.held_out, rng)
        return [(member, share) for member, share in zip(members, shares) if share]

    def _moments(self, is_final: bool) -> tuple[Floats, Floats]:
        """The members' mean and variance."""
        (mean, squares), total = np.zeros((2, *self.source.values.shape)), 0.0
        for member, share in self._weighted:
            change, total = member(is_final) - mean, total + share
            mean += share / total * change
            squares += share * (1 - share / total) * change**2
        return mean, squares

    def _size_features(
        self, mean: Floats, variance: Floats, residuals: Floats, is_final: bool
    ) -> Iterator[Floats]:
        """Logarithms of the members' disagreement, of the value, and of each slice's residuals."""
        known, modes = self.source.known(is_final), range(mean.ndim)
        typical = np.mean(residuals[known] ** 2) + 1e-200
        yield np.log(variance / typical + 0.01)
        yield np.log(np.abs(mean) + 0.05)
        for others in (tuple(m for m in modes if m != k) for k in modes):
            sums, counts = (
                each.sum(others, keepdims=True) for each in (residuals**2 / typical, known)
            )
            yield np.broadcast_to(np.log((sums + 5) / (counts + 5)), mean.shape)

    def filled(self, with_std: bool) -> tuple[Floats, Floats, float]:
        """Return the array, its deviations if asked for, and the error at the entries held out."""
        source, mask, rng = self.source, self.held_out.mask, np.random.default_rng(self.source.seed)
        (trial, trial_variance), (final, variance) = self._moments(False), self._moments(True)
        known, all_known = source.known(False), source.known(True)
        left = np.where(known, source.values - trial, 0)
        all_left = np.where(all_known, source.values - final, 0)
        # The final members know more, by about as much as they agree better.
        holes = ~all_known
        gain = np.median(np.sqrt((variance[holes] + 1e-300) / (trial_variance[holes] + 1e-300)))
        errors, logs = self._truth - trial[mask], np.zeros(len(self._truth))
        sizes = np.full(final.shape if with_std else (), np.log(np.clip(gain, 0.6, 1)) / 2)
        if self.held_out.gaps.max() >= _FEWEST_GAPS:
            features = np.array(
                [each[mask] for each in mean_residuals(left, known, source.spacings)]
            )
            factors = _cautious_fit(features, errors, self.held_out, rng)
            errors = errors - factors @ features
            for factor, each in zip(factors, mean_residuals(all_left, all_known, source.spacings)):
                final += factor * each
            if with_std:
                features = np.array(
                    [f[mask] for f in self._size_features(trial, trial_variance, left, False)]
                )
                centres = features.mean(axis=1)
                target = np.log(np.abs(errors) + 0.1 * np.abs(errors).mean() + 1e-200)
                features -= centres[:, None]
                factors = _cautious_fit(features, target - target.mean(), self.held_out, rng)
                logs = factors @ features
                for factor, centre, each in zip(
                    factors, centres, self._size_features(final, variance, all_left, True)
                ):
                    sizes += factor * (each - centre)
        return (
            final,
            deviation(errors / np.exp(logs)) * np.exp(sizes),
            float(np.sqrt(np.mean(errors**2))),
        )
