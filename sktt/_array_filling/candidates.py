"""Which candidates are tried for an array, and in what order.

The cheap ones come first, and their errors decide whether the dear ones are worth their time.
Stacking, error bars and the way back to the user's units treat all candidates alike. So a new one
only needs the two methods of `task.Candidate`, and a line here. ``doc/architecture.rst`` has an
example.
"""

from __future__ import annotations

from sktt._array_filling.baselines import additive_model, baseline_candidates
from sktt._array_filling.ensemble import GapEnsemble
from sktt._array_filling.kriging import Kriging, is_kriging_affordable
from sktt._array_filling.modes import mode_roughness
from sktt._array_filling.spectral_process import spectral_candidates
from sktt._array_filling.task import Candidate, FillTask
from sktt._array_filling.trains import LowRankFitter
from sktt._fitting.progress import Progress

# An error below this fraction of the spread leaves nothing to gain.
_EXACT_ERROR = 1e-5
# More trains and the Gibbs chains seldom gain more than this factor on the first train.
_MAX_GAIN_FROM_MORE_TRAINS = 1.35
# In an array with more entries than this, a Gaussian process is so dear that it needs a reason.
_MAX_ENTRIES_FOR_CHEAP_PROCESS = 10**6
# Residuals with a higher `mode_roughness` along every mode are taken for white noise.
_MIN_ROUGHNESS_OF_NOISE = 0.95
# With a lower fraction of known entries the spectral process's EM crawls, and the trains of three
# modes or more do better.
_MIN_KNOWN_FRACTION_FOR_EM = 0.2


def add_candidates(ensemble: GapEnsemble, progress: Progress) -> Candidate | None:
    """Add to an empty ensemble all candidates that suit its task.

    If the first train turns out to be exact, no other is needed: stop there and return that train.
    Otherwise return None.
    """
    task = ensemble.task

    # 1. The baselines.
    progress("plain methods", 0.05)
    for name, baseline in baseline_candidates(task).items():
        ensemble.add_baseline(name, baseline)

    # A single series without a period has no ranks to speak of.
    if len(task.layout.folded_shape) == 1:
        progress("Gaussian processes", 0.25)
        _add_gaussian_processes(ensemble)
        return None

    # 2. One train. It models the values themselves, since a power would spoil an exact low rank.
    progress("a train", 0.1)
    fitter = LowRankFitter(task)
    first_train = fitter.fit_train(fitter.orders[0], power=1.0)
    ensemble.add(first_train)
    first_train_error = ensemble.rms_error(first_train)
    if first_train_error < _EXACT_ERROR * task.spread:
        return first_train
    if task.power < 1:
        # The largest counts are the noisiest, and dominate a fit to the values themselves. So this
        # train only decides what else is tried, and step 4 may fit its order to the roots.
        ensemble.remove(first_train)

    # 3. The models that need no low rank.
    progress("Gaussian processes", 0.25)
    if _is_worth_looking_beyond(first_train, task):
        ensemble.add(additive_model(task))
        _add_gaussian_processes(ensemble)

    # 4. More models of low rank, if they have a chance to catch up.
    if first_train_error < _MAX_GAIN_FROM_MORE_TRAINS * ensemble.lowest_rms_error():
        _add_low_rank_models(ensemble, fitter, progress)
    return None


def _is_worth_looking_beyond(train: Candidate, task: FillTask) -> bool:
    """Return False if the array is large, and the train leaves nothing but white noise.

    Residuals that say something of their neighbours are all that a Gaussian process could add.
    With a power below 1 the residuals are not examined: the train was fitted to the values and not
    to their roots, and has been removed from the ensemble.
    """
    if task.values.size <= _MAX_ENTRIES_FOR_CHEAP_PROCESS or task.power < 1:
        return True
    residuals = task.values - train.predict_held_out()
    is_white = all(
        mode_roughness(residuals, mode, spacing) > _MIN_ROUGHNESS_OF_NOISE
        for mode, spacing in enumerate(task.layout.spacings)
    )
    return not is_white


def _add_gaussian_processes(ensemble: GapEnsemble) -> None:
    """Add kriging and the spectral processes, each where it suits the array."""
    task = ensemble.task
    layout = task.layout

    # A network is left to the spectral process. But that takes the times to be evenly spaced, so
    # if they are not, kriging is tried as well.
    suits_kriging = layout.sensor_mode is None or layout.has_uneven_times
    if suits_kriging and is_kriging_affordable(task.values.shape):
        ensemble.add(Kriging(task))

    if task.known.mean() > _MIN_KNOWN_FRACTION_FOR_EM or task.values.ndim < 3:
        for candidate in spectral_candidates(task):
            ensemble.add(candidate)


def _add_low_rank_models(ensemble: GapEnsemble, fitter: LowRankFitter, progress: Progress) -> None:
    """Add trains in other mode orders, Gibbs chains, and a model of what they leave over.

    The trend of that last model is the stack of those added here, and never has the first train.
    So if none is added, as for an unfolded matrix with a power of 1 and no chains, there is no
    such model either.
    """
    task = ensemble.task

    progress("more trains", 0.4)
    orders = fitter.orders
    if task.power == 1:
        orders = orders[1:]  # The first train has been fitted to these same values.
    models = [fitter.fit_train(order, task.power) for order in orders]

    progress("chains", 0.6)
    gibbs_mean = fitter.run_gibbs_chains()
    if gibbs_mean is not None:
        models.append(gibbs_mean)
    if not models:
        return
    for model in models:
        ensemble.add(model)

    progress("departures from the trains", 0.75)
    trend = ensemble.weighted_mean(models)
    for candidate in spectral_candidates(task, trend):
        ensemble.add(candidate)
