"""Choose known entries to hold out, in the pattern of the array's real gaps.

Entries that are held out at random have known neighbours. They would be far easier to fill than a
week's outage, and would favour the wrong candidates. So real gaps are copied, shifted by a random
amount along each mode, and the known entries under these copies are held out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sktt._array_filling.gaps import label_gaps
from sktt._utils.typing import Flags, Ints

# The fraction of the known entries that is held out. More would judge the candidates more sharply,
# but on an array that is less like the real one.
_USUAL_FRACTION = 0.1
# A small array holds out more, to come near this number of entries,
_DESIRED_ENTRIES = 400
# but never more than this fraction.
_MAX_FRACTION = 0.2
# More entries than this are not needed to judge the candidates, and cost time in stacking.
_MAX_ENTRIES = 200_000
# A gap is cut into pieces if it would take more than one part in this many of what is held out.
_MIN_COPIES = 8
# Copies land partly on holes and on each other, so they are placed in rounds, at most this many.
_MAX_ROUNDS = 20
# The rounds end once less than this fraction of the entries that are wanted is still lacking.
_TOLERATED_SHORTFALL = 0.1
# If more than this fraction is lacking in the end, single entries are held out at random instead.
_MAX_SHORTFALL = 0.75


class HeldOutEntries(NamedTuple):
    """The known entries that the candidates have to predict without having seen them."""

    #: Where they are, in the shape of the array.
    mask: Flags
    #: For each of them, the number of the copied gap that it lies in. The numbers count from 0, and
    #: all of them occur.
    gaps: Ints


class _RealGaps:
    """The gaps of an array, from which copies are drawn.

    `hole_classes` is the gap class at each hole, and `n_wanted` the number of entries to hold out.
    """

    def __init__(self, holes: Flags, hole_classes: Ints, n_wanted: int) -> None:
        gap_of_hole = label_gaps(holes, max_size=max(n_wanted // _MIN_COPIES, 1))
        self.shape = holes.shape
        #: The positions of the holes in the flattened array, gap by gap.
        self.positions = np.flatnonzero(holes)[np.argsort(gap_of_hole, kind="stable")]
        #: For each gap, the number of its holes, and where they begin in `positions`.
        self.sizes = np.bincount(gap_of_hole)
        self.starts = np.cumsum(self.sizes) - self.sizes
        #: The numbers of the gaps that are small enough to be copied.
        self.usable = np.flatnonzero((self.sizes > 0) & (self.sizes <= n_wanted))

        # A gap has the highest class among its holes.
        class_of_gap = np.zeros(len(self.sizes), hole_classes.dtype)
        np.maximum.at(class_of_gap, gap_of_hole, hole_classes)
        classes = class_of_gap[self.usable]
        holes_per_class = np.bincount(classes, self.sizes[self.usable])
        #: The probability of drawing each usable gap. With it, a class gets held-out entries in
        #: proportion to the square root of its holes, so that rare classes can be judged too.
        self.probabilities = holes_per_class[classes] ** -0.5
        self.probabilities /= self.probabilities.sum()

    @property
    def mean_size(self) -> float:
        """The expected number of holes in a gap that is drawn."""
        return float(self.probabilities @ self.sizes[self.usable])

    def draw_shifted_copies(self, n_copies: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Draw gaps, and shift each at random along every mode, wrapping round at the ends.

        Returns two vectors with an item for each entry of each copy: its position in the flattened
        array, and the number of its copy, which rises from 0.
        """
        chosen = rng.choice(self.usable, n_copies, p=self.probabilities)
        sizes = self.sizes[chosen]
        copy_of_entry = np.repeat(np.arange(n_copies), sizes)
        copy_starts = np.cumsum(sizes) - sizes
        place_in_copy = np.arange(len(copy_of_entry)) - copy_starts[copy_of_entry]
        originals = self.positions[self.starts[chosen][copy_of_entry] + place_in_copy]

        shifted_levels = []
        for levels, n_levels in zip(np.unravel_index(originals, self.shape), self.shape):
            shifts = rng.integers(n_levels, size=n_copies)
            shifted_levels.append(levels + shifts[copy_of_entry])
        return np.ravel_multi_index(shifted_levels, self.shape, mode="wrap"), copy_of_entry


def hold_out(
    known: Flags, holes: Flags, hole_classes: Ints, rng: np.random.Generator
) -> HeldOutEntries:
    """Choose known entries under shifted copies of the real gaps, so that they are as hard to fill.

    `hole_classes` is the gap class at each of the `holes`.
    """
    n_known = int(known.sum())
    n_wanted = int(np.clip(_DESIRED_ENTRIES, _USUAL_FRACTION * n_known, _MAX_FRACTION * n_known))
    n_wanted = min(n_wanted, _MAX_ENTRIES)

    labels = _place_copies(_RealGaps(holes, hole_classes, n_wanted), known, n_wanted, rng)
    n_lacking = n_wanted - np.count_nonzero(labels)
    if n_lacking > _MAX_SHORTFALL * n_wanted:
        single_entries = rng.choice(np.flatnonzero(known), n_wanted, replace=False)
        labels[:] = 0
        labels[single_entries] = np.arange(n_wanted) + 1

    _, gaps = np.unique(labels[labels > 0], return_inverse=True)
    return HeldOutEntries(mask=labels.reshape(known.shape) > 0, gaps=gaps)


def _place_copies(gaps: _RealGaps, known: Flags, n_wanted: int, rng: np.random.Generator) -> Ints:
    """Lay copies of the gaps over the array until they cover about `n_wanted` known entries.

    Returns a label for each entry of the flattened array: for a known entry under a copy the number
    of that copy, counted from 1, and otherwise 0.
    """
    labels = np.zeros(known.size, np.int32)
    if len(gaps.usable) == 0:
        return labels
    next_label = 1
    n_lacking = n_wanted
    for _ in range(_MAX_ROUNDS):
        # Only the part of a copy that lands on known entries counts.
        n_copies = int(np.ceil(n_lacking / gaps.mean_size / known.mean()))
        positions, copy_of_entry = gaps.draw_shifted_copies(n_copies, rng)
        is_free = known.ravel()[positions] & (labels[positions] == 0)

        # Copies are taken whole and in turn, as long as at least half of the next is still needed.
        n_free = np.bincount(copy_of_entry, weights=is_free, minlength=n_copies)
        is_copy_needed = np.cumsum(n_free) - n_free / 2 <= n_lacking
        is_taken = is_free & is_copy_needed[copy_of_entry]
        labels[positions[is_taken]] = next_label + copy_of_entry[is_taken]

        next_label += n_copies
        n_lacking = n_wanted - int(np.count_nonzero(labels))
        if n_lacking < _TOLERATED_SHORTFALL * n_wanted:
            break
    return labels
