"""The candidates that need no low rank: plain ones, and Gaussian processes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sktt._array_filling import kriging
from sktt._array_filling.modes import all_but
from sktt._array_filling.plain import interpolated, sum_of_means
from sktt._array_filling.spectral import SpectralProcess
from sktt._array_filling.task import Candidate, Task, undo_power
from sktt._utils.typing import Flags, Floats

Method = Callable[[Floats, Flags], Floats]

# Rounds of EM and steps in each: what they need, and the steps times cells that there is time for.
_ROUNDS, _STEPS, _EFFORT = 12, 15, 6e7
_FEWEST_STEPS = 3
# What a train leaves is nearly white, and needs fewer.
_ROUNDS_FOR_DEPARTURES = 3


def _of(task: Task, method: Method, shape: tuple[int, ...]) -> Candidate:
    def candidate(is_final: bool) -> Floats:
        filled = method(task.values.reshape(shape), task.known(is_final).reshape(shape))
        return filled.reshape(task.values.shape)

    return candidate


def _terms(d: int) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
    """The modes to average along: each alone, and all but each."""
    return [(k,) for k in range(d)], [all_but(d, k) for k in range(d)]


def plain(task: Task) -> dict[str, Candidate]:
    """Means along modes, and straight lines between neighbours."""
    methods: dict[str, Method] = {"the mean": partial(sum_of_means, terms=[])}
    for modes in filter(None, sum(_terms(task.values.ndim), [])):
        name = f"means along mode{'s' * (len(modes) > 1)} {', '.join(map(str, modes))}"
        methods[name] = partial(sum_of_means, terms=[modes])
    for k, spacing in enumerate(task.layout.spacings):
        methods[f"straight lines along mode {k}"] = partial(interpolated, k=k, spacing=spacing)
    found = {name: _of(task, each, task.values.shape) for name, each in methods.items()}
    if task.layout.time is not None and task.layout.period > 1:
        means = partial(sum_of_means, terms=[(task.layout.time,)])
        found["means over the periods"] = _of(task, means, task.layout.folded_shape)
    return found


def sums_and_kriging(task: Task) -> Iterator[Candidate]:
    shape, spacings = task.layout.folded_shape, task.layout.spacings

    def kriged(values: Floats, known: Flags) -> Floats:
        mean = values.mean(where=known)
        return mean + kriging.kriged(np.where(known, values - mean, 0), known, spacings)

    along, within = _terms(len(shape))
    if len(shape) > 1:
        yield _of(task, partial(sum_of_means, terms=within + along), shape)
    # A network on an even grid is the spectral process's.
    is_open = task.layout.sensors is None or (
        task.layout.time is not None and task.layout.slots is None
    )
    if is_open and kriging.is_affordable(task.values.shape):
        yield _of(task, kriged, task.values.shape)


def _spectral(task: Task, times: list[int], period: int, trend: Candidate | None) -> Candidate:
    """The modes `times` run on as one. It models the departures from a `trend`, if there is one."""
    layout, shape = task.layout, task.values.shape
    places = [k for k in range(len(shape)) if k not in times]
    smooth = [1 + at for at, k in enumerate(places) if k in layout.ordered and k != layout.sensors]
    n_steps = int(
        np.clip(np.sqrt(_EFFORT / task.values.size * _STEPS / _ROUNDS), _FEWEST_STEPS, _STEPS)
    )
    n_rounds = (n_steps - 2) * _ROUNDS // (_STEPS - 2)
    n_rounds = min(n_rounds, _ROUNDS_FOR_DEPARTURES) if trend else n_rounds
    process = SpectralProcess(period, tuple(smooth), n_rounds, n_steps)
    modes, rng = times + places, np.random.default_rng(task.seed)

    def candidate(is_final: bool) -> Floats:
        base = (
            np.maximum(trend(is_final), 0 if task.power < 1 else -np.inf) ** task.power
            if trend
            else 0
        )
        sizes = -1, *([shape[k] for k in places] or [1])
        series = (task.values**task.power - base).transpose(modes).reshape(sizes)
        known = task.known(is_final).transpose(modes).reshape(sizes)
        filled = process.filled(series, known, rng).reshape([shape[k] for k in modes])
        return undo_power(base + filled.transpose(np.argsort(modes)), task.power)

    return candidate


def spectral(task: Task, trend: Candidate | None = None) -> Iterator[Candidate]:
    """For a network, all modes but that of its sensors are time. For a field, one is."""
    layout = task.layout
    others = [k for k in range(task.values.ndim) if k != layout.sensors]
    if layout.sensors is not None:
        times = sorted(others, key=lambda k: -layout.roughness[k])
        period = layout.shape[times[-1]] if len(times) > 1 else layout.period
        yield _spectral(task, times, 1 if trend else period, trend)
    if layout.time is not None and (
        layout.sensors is None or len({*others} & {*layout.ordered}) > 1
    ):
        yield _spectral(task, [layout.time], 1 if trend else layout.period, trend)
