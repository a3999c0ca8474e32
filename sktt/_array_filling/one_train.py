"""Fill an array by a single train, in the user's own shape and units.

This is the way if the user has described the train, or if stacking is out of the question: the
known entries are too few or all the same, or the array is too large.
"""

from __future__ import annotations

import numpy as np

from sktt._array_filling.hold_out import hold_out
from sktt._array_filling.modes import to_indices
from sktt._array_filling.request import FillRequest, HoleValues
from sktt._completion.fit import complete_quietly, complete_tensor
from sktt._completion.options import CompletionOptions
from sktt._completion.result import FittedTensor
from sktt._fitting.calibration import calibrated_std
from sktt._utils.memory import row_batches
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Flags, Floats

# Error bars need this many known entries, of which two are then held out.
_MIN_KNOWN_FOR_STD = 10
# The train is evaluated at this many entries at a time, which bounds the memory of their indices.
_ENTRIES_PER_BATCH = 2**20


def fill_by_one_train(values: Floats, holes: Flags, request: FillRequest) -> HoleValues:
    """Fill the `holes` from a train that is fitted to the known entries. All get one error bar."""
    known = ~np.isnan(values)
    if request.return_std and known.sum() < _MIN_KNOWN_FOR_STD:
        raise ValueError(
            f"Error bars need at least {_MIN_KNOWN_FOR_STD} known entries, as some are held out. "
            "Leave return_std out."
        )
    options = request.options
    # The caller has screened the values, with a message that names entries and not rows.
    completion = complete_tensor(np.argwhere(known), values[known], options, screen=False)
    mean = _evaluate_at(completion.tensor, holes, options.n_threads)
    if not request.return_std:
        return HoleValues(mean, std=None)
    return HoleValues(mean, std=np.full(len(mean), _held_out_std(values, known, holes, options)))


def _held_out_std(values: Floats, known: Flags, holes: Flags, options: CompletionOptions) -> float:
    """Fit again without some entries in the pattern of the gaps, and calibrate on these."""
    rng = np.random.default_rng(fixed_seed(options.random_state))
    all_of_one_class = np.zeros(np.count_nonzero(holes), np.int16)
    held_out = hold_out(known, holes, all_of_one_class, rng).mask
    training = known & ~held_out
    trial = complete_quietly(np.argwhere(training), values[training], options)
    errors = _evaluate_at(trial.tensor, held_out, options.n_threads) - values[held_out]
    return calibrated_std(errors)


def _evaluate_at(tensor: FittedTensor, where: Flags, n_threads: int | None) -> Floats:
    """Return the tensor's values at the entries `where`, without forming the whole array."""
    positions = np.flatnonzero(where)
    batches = []
    for rows in row_batches(len(positions), _ENTRIES_PER_BATCH):
        indices = to_indices(positions[rows], where.shape)
        batches.append(tensor.evaluate(indices, n_threads))
    return np.concatenate(batches)
