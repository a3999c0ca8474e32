"""The function `load`, which opens the file of any estimator or train.

It is here and not in `_persistence` because it must know the classes of all estimators, which that
folder may not import.
"""

from __future__ import annotations

import os
from typing import Any

from sktt._bayesian import BayesianTTRegressor
from sktt._completion import TTCompletion, TTCompletionCV
from sktt._fitting.base import BaseTTEstimator
from sktt._persistence.archive import open_archive
from sktt._persistence.estimator_file import read_state
from sktt._persistence.format_1 import install_stand_ins
from sktt._persistence.train_file import read_cores
from sktt._regressor import TTRegressor
from sktt._tensor_train import TensorTrain

# The only estimators that are ever built from a file, by the format that their files state.
_ESTIMATOR_OF_FORMAT: dict[str, type[BaseTTEstimator]] = {
    "sktt.BayesianTTRegressor": BayesianTTRegressor,
    "sktt.TTCompletion": TTCompletion,
    "sktt.TTCompletionCV": TTCompletionCV,
    "sktt.TTRegressor": TTRegressor,
}

# This runs whenever sktt is imported. Pickle imports sktt before it looks for a module within it,
# so a pickle of format 1 opens even in a program that has not imported sktt itself.
install_stand_ins(TTCompletionCV)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a file that the `save` of an estimator or of a :class:`TensorTrain` wrote.

    No code in the file is run. One that is damaged, foreign or from a newer sktt is refused.

    Parameters
    ----------
    path : str or path-like
        The file to read.

    Returns
    -------
    fitted estimator or TensorTrain
        The object that was saved.
    """
    # The object is built within the block, so that an error about it names the file.
    with open_archive(path) as archive:
        estimator_class = _ESTIMATOR_OF_FORMAT.get(str(archive.format))
        if estimator_class is not None:
            return estimator_class._from_file(read_state(archive))
        # Anything else must be a train, and `read_cores` refuses it if it is not.
        return TensorTrain(read_cores(archive))
