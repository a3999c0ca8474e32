"""Opening whatever sktt has stored."""

from __future__ import annotations

import os
from typing import Any

from sktt._bayesian import BayesianTTRegressor
from sktt._completion import TTCompletion, TTCompletionCV
from sktt._persistence.archive import open_archive
from sktt._persistence.estimator_file import read_state
from sktt._persistence.format_1 import install_stand_ins
from sktt._persistence.train_file import read_cores
from sktt._regressor import TTRegressor
from sktt._tensor_train import TensorTrain

_ESTIMATORS = {
    f"sktt.{each.__name__}": each
    for each in (BayesianTTRegressor, TTCompletion, TTCompletionCV, TTRegressor)
}

install_stand_ins(TTCompletionCV)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a file that the `save` of an estimator or of a :class:`TensorTrain` wrote.

    No code in the file is run. One that is damaged, foreign or from a newer sktt is refused.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    fitted estimator or TensorTrain
        Whichever was saved.
    """
    with open_archive(path) as archive:
        if str(archive.format) not in _ESTIMATORS:
            return TensorTrain(read_cores(archive))
        return _ESTIMATORS[archive.format]._from_file(read_state(archive))
