"""Plots of how a fit went, of the ranks that it needs, and of how well the samples support them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from sktt._completion.advice import MIN_SLICE_DENSITY
from sktt._utils.typing import Floats, Ints
from sktt.plot._drawing import add_legend, axes_or_new
from sktt.plot._models import fitted_attribute, mode_names, train_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A logarithmic axis cannot show zero. So a relative number is drawn at no less than this, which is
# just below the round-off of double precision.
_LOG_AXIS_FLOOR = 1e-17
# The width over which the levels of one mode are spread out. The modes are 1 apart.
_MODE_WIDTH = 0.7


def convergence(
    model: Any, *, x: str = "sweep", label: str = "training", ax: Axes | None = None
) -> Axes:
    """Plot the residual over a fit, with each rank increase marked.

    The residual is relative to the norm of the response, and the rank is the largest of any bond.
    A dotted line, "held out", joins the sweeps after which the fit has estimated its error at new
    samples, on the same scale. If no samples were held out, the estimate is that of generalised
    cross-validation.

    Parameters
    ----------
    model : fitted TTCompletion or TTCompletionCV
        The model, whose `history_` is drawn.
    x : {"sweep", "seconds"}, default="sweep"
        What the horizontal axis counts.
    label : str, default="training"
        The name of the curve in the legend, to tell several fits apart.
    ax : matplotlib Axes, default=None
        The axes to draw on. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes with the plot.
    """
    if x not in ("sweep", "seconds"):
        raise ValueError(f"x must be 'sweep' or 'seconds', got {x!r}.")
    history = fitted_attribute(model, "history_")
    residuals = np.maximum(history["residual"], _LOG_AXIS_FLOOR)
    sweep_numbers = np.arange(1, len(residuals) + 1)
    positions = history["seconds"] if x == "seconds" else sweep_numbers

    ax = axes_or_new(ax)
    (curve,) = ax.semilogy(positions, residuals, label=label)
    colour = curve.get_color()
    _mark_new_ranks(ax, positions, residuals, history["rank"], colour)

    held_out_errors = history["validation"]
    is_measured = ~np.isnan(held_out_errors)
    if is_measured.any():
        ax.plot(
            positions[is_measured],
            held_out_errors[is_measured],
            ":",
            color=colour,
            label="held out",
        )
    ax.set(xlabel=f"{x} (dots mark a new rank)", ylabel="relative residual")
    add_legend(ax)
    return ax


def _mark_new_ranks(
    ax: Axes, positions: Floats | Ints, residuals: Floats, ranks: Ints, colour: Any
) -> None:
    """Put a dot, with the rank beside it, on the first sweep and on each that has a higher rank.

    The three arrays have the shape (n_sweeps,).
    """
    first_sweeps = np.flatnonzero(np.diff(ranks, prepend=0) > 0)
    ax.plot(positions[first_sweeps], residuals[first_sweeps], "o", color=colour, markersize=4)
    for sweep in first_sweeps:
        ax.annotate(
            str(ranks[sweep]),
            xy=(positions[sweep], residuals[sweep]),
            xytext=(3, 3),
            textcoords="offset points",
            color=colour,
            size=8,
        )


def singular_values(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the singular values of each bond, relative to its largest.

    A curve that falls steeply shows that a lower rank would do at that bond. Each is named by the
    two modes that its bond links. The bonds are those of `tensor_train_`, which has the order of
    X's columns. If the fit has chosen another `order_`, they are not the bonds of `ranks_`.

    Parameters
    ----------
    model : TensorTrain or fitted estimator
        The train, or an estimator with a `tensor_train_`.
    ax : matplotlib Axes, default=None
        The axes to draw on. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes with the plot.
    """
    values_by_bond = train_of(model).singular_values()
    names = mode_names(model, len(values_by_bond) + 1)

    ax = axes_or_new(ax)
    for values, left_name, right_name in zip(values_by_bond, names, names[1:]):
        largest = values[0] if values[0] else 1.0  # All are zero if the train is.
        relative_values = np.maximum(values / largest, _LOG_AXIS_FLOOR)
        numbers = np.arange(1, len(values) + 1)
        label = f"{left_name} | {right_name}"
        ax.semilogy(numbers, relative_values, "o-", markersize=4, label=label)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="number", ylabel="relative singular value")
    add_legend(ax)
    return ax


def slice_coverage(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the number of samples per unknown of every slice.

    Each level is a dot, which is red if the level has no sample. A dashed line marks 2 samples per
    unknown, below which they are too few for the ranks. With only 1, a slice would interpolate its
    samples whatever they are.

    Parameters
    ----------
    model : fitted TTCompletion or TTCompletionCV
        The model.
    ax : matplotlib Axes, default=None
        The axes to draw on. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes with the plot.
    """
    counts_by_mode = fitted_attribute(model, "slice_counts_")
    n_modes = len(counts_by_mode)
    unknowns_by_mode = _unknowns_per_slice(model.ranks_, model.order_)

    ax = axes_or_new(ax)
    for mode, counts in enumerate(counts_by_mode):
        # The levels get equal parts of the mode's width, and each dot is in the middle of its part.
        middles = (np.arange(len(counts)) + 0.5) / len(counts)
        positions = mode + _MODE_WIDTH * (middles - 0.5)
        densities = counts / unknowns_by_mode[mode]
        colours = np.where(counts > 0, "C0", "C3")  # By default, these are blue and red.
        # The red dots lie on the lower edge, where clipping would cut them in half.
        ax.scatter(positions, densities, s=12, c=colours, clip_on=False)
    ax.axhline(MIN_SLICE_DENSITY, color="grey", linestyle="--", label="too few below this")

    # This scale is logarithmic above 1 and linear below, so that it can show a density of zero.
    ax.set_yscale("symlog", linthresh=1)
    _, top = ax.get_ylim()
    ax.set_ylim(0, 2 * top)
    ax.set_xticks(range(n_modes), mode_names(model, n_modes), parse_math=False)
    ax.set(xlabel="levels of each column", ylabel="slice density")
    add_legend(ax)
    return ax


def _unknowns_per_slice(ranks: tuple[int, ...], order: Ints) -> Ints:
    """Return the number of entries in a slice of each mode, in the order of X's columns.

    The unknowns are those of the train that the fit worked on, which may be in another order than
    `tensor_train_`. It has mode ``order[k]`` at position k, and `ranks` at its d - 1 bonds.
    """
    all_ranks = np.array([1, *ranks, 1])
    unknowns_by_position = all_ranks[:-1] * all_ranks[1:]
    position_of_mode = np.argsort(order)
    return unknowns_by_position[position_of_mode]
