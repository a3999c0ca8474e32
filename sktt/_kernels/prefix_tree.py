"""Which samples share a left or a right product, for the sweep of the Gibbs sampler.

A sample's *prefix* at a bond is its levels in all modes to the left of that bond. Samples with the
same prefix have the same left product. So the table of left products at a bond needs only one row
for each prefix that occurs, and near the start of the train these are far fewer than the samples.

The prefixes form a tree: each is its *parent*, a prefix of the bond before, and one more level. Its
row is therefore its parent's row times that level's slice. For the right products, the same is done
with the modes in reverse order.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sktt._utils.typing import Ints

# Up to this many possible keys per sample, counting the keys is faster than sorting the samples.
_MAX_COUNTED_KEYS_PER_SAMPLE = 16


class PrefixStep(NamedTuple):
    """The way through one core, from the *parent* prefixes before it to their *children* after it.

    Prefixes are known by their rows in the tables. The children are sorted by their level in the
    core, and then by their parent.
    """

    n_parents: int
    #: The parent of each child, as int32 of shape (n_children,).
    parents: Ints
    #: The children with level j are ``range(level_starts[j], level_starts[j + 1])``.
    level_starts: Ints
    #: Each sample's prefix before and after the core, as int32 of shape (n_samples,).
    sample_parents: Ints
    sample_children: Ints


def prefix_steps(indices: Ints, shape: Sequence[int]) -> list[PrefixStep]:
    """Return the step through each core, for samples at `indices` of shape (n_samples, d)."""
    # Before the first core, all samples have the empty prefix.
    sample_prefixes: Ints = np.zeros(len(indices), np.int32)
    n_prefixes = 1
    steps = []
    for levels, n_levels in zip(indices.T, shape):
        step = _extend_prefixes(sample_prefixes, n_prefixes, levels, n_levels)
        steps.append(step)
        sample_prefixes = step.sample_children
        n_prefixes = len(step.parents)
    return steps


def _extend_prefixes(
    sample_parents: Ints, n_parents: int, levels: Ints, n_levels: int
) -> PrefixStep:
    """Return the step that adds each sample's level in the next mode to its prefix."""
    # A child's *key* is one number for its level and its parent, which sorts by the level first.
    sample_keys = levels.astype(np.int64) * n_parents + sample_parents
    child_keys, sample_children = _unique_with_inverse(sample_keys, n_levels * n_parents)
    first_key_by_level = np.arange(0, n_levels * n_parents + 1, n_parents)
    return PrefixStep(
        n_parents=n_parents,
        parents=(child_keys % n_parents).astype(np.int32),
        level_starts=child_keys.searchsorted(first_key_by_level),
        sample_parents=sample_parents,
        sample_children=sample_children.astype(np.int32),
    )


def _unique_with_inverse(keys: Ints, n_possible_keys: int) -> tuple[Ints, Ints]:
    """Return the distinct `keys` in rising order, and the position of each key among them."""
    if n_possible_keys > _MAX_COUNTED_KEYS_PER_SAMPLE * len(keys):
        return np.unique(keys, return_inverse=True)
    occurs = np.bincount(keys) > 0
    distinct_keys = occurs.nonzero()[0]
    n_distinct_up_to = occurs.cumsum()
    return distinct_keys, n_distinct_up_to[keys] - 1
