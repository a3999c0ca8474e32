"""Open pickles of format 1, and migrate the state of an estimator from there to format 2.

Format 1 had no plain data. Its pickles name private classes, in modules that no longer exist. So
they are opened in two steps:

1. `install_stand_ins` registers modules of those names, with an empty class for each old one.
   `_loading.py` calls it when sktt is imported. Pickle fills the instances of these classes with
   the stored attributes, which makes them *records*.
2. `migrate` gets a state that holds such records, and replaces each by the part of format 2 that
   computes the same.

A regressor of format 1 had an *axis* for each column, which was a record of one of three classes:

- ``Categorical``: a column of labels, with its ``levels``.
- ``Interval``: a numeric column of a `TTRegressor`, from ``low`` to ``high``. The model was
  constant beyond a ``margin``, which is a fraction of that range.
- ``Ordered``: a numeric column of a `BayesianTTRegressor`, as a list of levels.

The fields of a part are explained in the class that has its kind in a `stored` decorator, such as
``@stored("chain", ...)``. The decorator's `keys` give the present names of those that were renamed.
"""

from __future__ import annotations

import sys
from itertools import groupby
from types import ModuleType
from typing import Any

import numpy as np

from sktt._utils.state import plain_part
from sktt._utils.typing import Floats

_State = dict[str, Any]
#: An instance of a stand-in class. It has the attributes that were stored, and no methods.
_Record = Any

# The private classes that pickles of format 1 name, by their module. `sktt._solvers` has none, but
# must exist as the package of the modules below it.
_OLD_CLASSES = {
    "sktt._axes": ["Interval", "Ordered"],
    "sktt._bases": ["Contrasts", "Fourier", "Legendre", "LogLegendre", "Spline"],
    "sktt._columns": ["Categorical"],
    "sktt._solvers": [],
    "sktt._solvers.gibbs": ["Draw"],
    "sktt._solvers.level_prior": ["LevelPrior"],
    "sktt._solvers.likelihood": ["Likelihood"],
    "sktt._solvers.posterior": ["Posterior"],
}
# The default step of a column's reader in format 2. Only dates and durations make use of it.
_NANOSECONDS_PER_SECOND = 10**9
# Format 1 continued polynomials in the logarithm below a column's range by this fraction of that
# range, on the logarithmic scale. Further down they were constant.
_LOGARITHMIC_MARGIN = 0.1


def install_stand_ins(completion_cv_class: type) -> None:
    """Make every module that a pickle of format 1 names importable.

    `TTCompletionCV` has moved too, but its old module must offer the real class. That is passed in,
    since this folder may not import it. The other estimators, and the train, are still found where
    they were.
    """
    for module_name, class_names in _OLD_CLASSES.items():
        empty_classes = {name: type(name, (), {}) for name in class_names}
        _install_module(module_name, empty_classes)
    _install_module("sktt._completion_cv", {"TTCompletionCV": completion_cv_class})


def _install_module(name: str, classes: dict[str, type]) -> None:
    module = ModuleType(name)
    vars(module).update(classes)
    sys.modules[name] = module


def migrate(state: _State) -> _State:
    """Return the state in format 2 of any estimator, fitted or not.

    What format 2 added gets the value that describes an older model: it has one output, keeps the
    modes in their given order, and has no estimate of its error.
    """
    state = dict(state)
    is_fitted = "n_features_in_" in state
    if is_fitted:
        state["validation_error_"] = np.nan
        state["n_outputs_"] = 1
    is_completion = "max_rank" in state  # Only `TTCompletion` had this parameter.
    if is_completion:
        state["mode_order"] = "given"
    is_fitted_to_indices = "shape_" in state  # A fitted `TTCompletion` or `TTCompletionCV`.
    if is_fitted_to_indices:
        state["order_"] = np.arange(len(state["shape_"]))
    is_fitted_regressor = "_axes" in state
    if is_fitted_regressor:
        _migrate_regressor(state)
    return state


def _migrate_regressor(state: _State) -> None:
    """Replace the records in the state of either regressor by parts, in place."""
    axes = state.pop("_axes")
    state["_output_names"] = None
    state["_extent"] = None  # Format 1 did not store the lowest and highest response.
    state["_readers"] = [_column_reader(axis) for axis in axes]
    is_bayesian = "_posterior" in state
    if is_bayesian:
        _migrate_bayesian_model(state, axes)
    else:
        _migrate_series_model(state, axes)


def _class_name(record: _Record) -> str:
    return type(record).__name__


def _column_reader(axis: _Record) -> _State:
    """Return the part that reads a column of a table. Format 1 knew only labels and numbers."""
    if _class_name(axis) == "Categorical":
        return plain_part("categorical", levels=axis.levels, ordered=False, quantity=None)
    # This reader passes real numbers through. Its other fields are for times, and are the defaults.
    return plain_part(
        "quantity", kind="real", origin=0, step=_NANOSECONDS_PER_SECOND, zone=None, style="numpy"
    )


# The model of a `TTRegressor`


def _migrate_series_model(state: _State, axes: list[_Record]) -> None:
    """Convert the cores, bases and ranges in the state of a `TTRegressor`, in place.

    That model is a *series* in products of basis functions, and the cores hold its coefficients.
    """
    bases = state["_bases"]  # These are in the order of the table, and the cores in `order_`.
    state["_cores"] = [
        _core_in_new_basis(core, bases[column])
        for core, column in zip(state["_cores"], state["order_"])
    ]
    state["_bases"] = [_basis(basis, axis) for basis, axis in zip(bases, axes)]
    state["_bounds"] = [_bounds(axis) for axis in axes]
    state["_reach"] = [_reach(axis) for axis in axes]
    state["_unit"] = 1.0  # The cores of format 1 are in the units of the response.
    state["_uncertainty"] = None  # Format 1 stored no error bars for this regressor.


def _interval(axis: _Record, *, logarithmic: bool = False) -> _State:
    return plain_part("interval", low=axis.low, high=axis.high, logarithmic=logarithmic)


def _bounds(axis: _Record) -> _State | None:
    """Return a numeric column's range without its margin, or None for labels.

    This is the range over which the fitted model is integrated, optimised and put on a grid.
    """
    if _class_name(axis) != "Interval":
        return None
    return _interval(axis)


def _reach(axis: _Record) -> tuple[float, float] | None:
    """Return the range of a column beyond which the model is constant, or None for labels."""
    if _class_name(axis) != "Interval":
        return None
    # Format 1 mapped every number of such a column to one point, so it has no edge to clip at.
    has_one_value = axis.low >= axis.high
    margin = np.inf if has_one_value else axis.margin * (axis.high - axis.low)
    return axis.low - margin, axis.high + margin


def _basis(basis: _Record, axis: _Record) -> _State:
    """Return the part for a column's basis. From format 2 on, that holds the column's range too.

    ``groups`` has one number for each function. Those with the same number share a prior variance.
    """
    name = _class_name(basis)
    if name == "Contrasts":
        return plain_part("contrasts", groups=basis.groups)
    if name == "Fourier":
        return plain_part("fourier", interval=_interval(axis), groups=basis.groups)
    if name == "Spline":
        return plain_part("spline", interval=_interval(axis), groups=basis.groups)
    return _legendre_polynomials(basis, axis)


def _legendre_polynomials(basis: _Record, axis: _Record) -> _State:
    """Return the part for a ``Legendre`` or ``LogLegendre`` basis.

    Format 2 defines polynomials by the recurrence of `_utils.quadrature`. For the orthonormal
    Legendre polynomials, all centres are 0, and the scale that leads to the degree m is
    ``m / sqrt(4 * m**2 - 1)``.
    """
    n_polynomials = len(basis.groups)
    degrees = np.arange(1, n_polynomials)
    is_logarithmic = _class_name(basis) == "LogLegendre"
    # The `ratio` is that of the two ends of the column's range.
    floor = axis.low * basis.ratio**-_LOGARITHMIC_MARGIN if is_logarithmic else -np.inf
    return plain_part(
        "polynomials",
        interval=_interval(axis, logarithmic=is_logarithmic),
        centres=np.zeros(n_polynomials),
        scales=degrees / np.sqrt(4 * degrees**2 - 1),
        floor=floor,
    )


def _core_in_new_basis(core: Floats, basis: _Record) -> Floats:
    """Return the coefficients that give the same slices in the basis that `_basis` returns.

    Only ``LogLegendre`` has other functions than its successor. They were made orthonormal by a
    matrix of their own, ``change``, whose column j holds function j as a combination of the
    classical Legendre polynomials. The orthonormal one of degree m is ``sqrt(2 * m + 1)`` times the
    classical one.
    """
    if _class_name(basis) != "LogLegendre":
        return core
    n_functions = core.shape[1]
    normalising_factors = np.sqrt(2 * np.arange(n_functions) + 1)
    old_to_new = basis.change[:n_functions, :n_functions] / normalising_factors[:, None]
    return old_to_new @ core


# The model of a `BayesianTTRegressor`


def _migrate_bayesian_model(state: _State, axes: list[_Record]) -> None:
    """Gather the model in the state of a `BayesianTTRegressor` into one part, in place."""
    state["_model"] = plain_part(
        "bayesian model",
        axes=[_ordered_levels(axis) for axis in axes],
        posterior=_posterior(state.pop("_posterior")),
        partner=None,  # Format 1 stacked no Gaussian process with the chains.
        scatter=state.pop("_scatter"),
    )
    # Format 2 needs both `_offset` and `_unit`. This regressor had only the unit, and `TTRegressor`
    # only the offset.
    state["_offset"] = 0.0


def _ordered_levels(axis: _Record) -> _State | None:
    """Return the part that holds the levels of a numeric column, or None for labels."""
    if _class_name(axis) != "Ordered":
        return None
    return plain_part("ordered", **vars(axis))


def _posterior(posterior: _Record) -> _State:
    """Return the part for the priors and the draws.

    Format 1 kept the draws of all chains in one list. Neighbours in it that have the same mode
    order and the same likelihood become one chain.
    """

    def order_and_likelihood(draw: _Record) -> tuple[list[int], dict[str, Any]]:
        return draw.order.tolist(), vars(draw.likelihood)

    priors = [plain_part("level prior", **vars(prior)) for prior in posterior.priors]
    chains = [_chain(list(draws)) for _, draws in groupby(posterior.draws, order_and_likelihood)]
    return plain_part("posterior", priors=priors, chains=chains)


def _chain(draws: list[_Record]) -> _State:
    """Return the part for a chain, whose arrays stack those of its draws along a new first axis.

    A draw's ``deviations`` are its cores minus the identity in each slice. Its ``options`` say
    which kernel of the prior each core had, and its ``noise`` is a standard deviation.
    """
    deviations_by_draw = [draw.deviations for draw in draws]
    deviations_by_core = zip(*deviations_by_draw)
    return plain_part(
        "chain",
        order=draws[0].order,
        likelihood=plain_part("likelihood", **vars(draws[0].likelihood)),
        deviations=[np.array(deviations) for deviations in deviations_by_core],
        options=np.array([draw.options for draw in draws]),
        noises=np.array([draw.noise for draw in draws]),
    )
