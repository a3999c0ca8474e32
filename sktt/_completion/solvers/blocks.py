"""Per-slice Gram blocks as full matrices."""

from __future__ import annotations

import numpy as np

from sktt._utils.typing import Floats, Ints


def _pair_numbers(rank: int) -> Ints:
    """Number the entries of a symmetric matrix along its lower triangle."""
    levels = np.arange(rank)
    larger = np.maximum.outer(levels, levels)
    return larger * (larger + 1) // 2 + np.minimum.outer(levels, levels)


def unpack_blocks(blocks: Floats, left: int, right: int) -> Floats:
    """Expand packed Gram blocks to shape (n, left * right, left * right)."""
    at = _pair_numbers(left)[:, None, :, None] * blocks.shape[2] + _pair_numbers(right)[:, None]
    return blocks.reshape(len(blocks), -1).take(at.reshape(left * right, -1), axis=1)
