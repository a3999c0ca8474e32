"""What the benchmarks share: timing, measures of error, and the command line."""

import argparse
import json
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from numpy.typing import ArrayLike

#: Figures, saved runs and cached results go here. Git ignores the folder.
RESULTS = Path(__file__).parent / "results"

# A standard normal variable lies within this distance of zero with a probability of 90%.
_NORMAL_QUANTILE = 1.645

#: A part of a script that can be run alone. It takes the options of the command line.
Section = Callable[[argparse.Namespace], None]


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """Call `function`, and return its result and the seconds that it took."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def seconds_of(function: Callable[..., Any], *args: Any, **kwargs: Any) -> float:
    """Call `function`, and return the seconds that it took."""
    _, seconds = timed(function, *args, **kwargs)
    return seconds


def side_by_side(*functions: Callable[[], Any], repeats: int = 5) -> np.ndarray:
    """Return the median seconds of each function.

    The functions take turns, so that a busy spell of the machine hits all of them alike.
    """
    rounds = []
    for _ in range(repeats):
        rounds.append([seconds_of(function) for function in functions])
    return np.median(rounds, axis=0)


def geometric_mean(values: ArrayLike) -> Any:
    """Return the geometric mean along the first axis."""
    return np.exp(np.mean(np.log(values), axis=0))


def error_over_spread(predicted: np.ndarray, truth: np.ndarray) -> Any:
    """Return the root mean square error over the standard deviation, for each output."""
    return np.sqrt(np.mean((predicted - truth) ** 2, axis=0)) / np.std(truth, axis=0)


def relative_error(predicted: np.ndarray, truth: np.ndarray) -> float:
    """Return the norm of the error over that of the truth, which is the paper's measure."""
    return np.linalg.norm(predicted - truth) / np.linalg.norm(truth)


def coverage(mean: np.ndarray, std: np.ndarray, truth: np.ndarray) -> float:
    """Return the share of the true values that lie within the 90% intervals."""
    return np.mean(np.abs(mean - truth) < _NORMAL_QUANTILE * std)


def quietly(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call `function` with all warnings hidden, and return its result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args, **kwargs)


def in_parallel(function: Callable[..., Any], argument_lists: Iterable[Any]) -> Iterator[Any]:
    """Yield the result of `function` for each list of arguments, from two worker processes.

    Each worker gets only half of the cores, so use this to measure errors and never times.
    """
    tasks = (joblib.delayed(quietly)(function, *arguments) for arguments in argument_lists)
    return joblib.Parallel(2, return_as="generator")(tasks)


def cached_on_disk(name: str, compute: Callable[[], ArrayLike]) -> np.ndarray:
    """Return what `compute` gives, which is kept in a file between runs.

    This is for the results of peers, which no change of sktt can move.
    """
    path = RESULTS / "peers" / f"{name}.json"
    if not path.exists():
        result = np.asarray(quietly(compute))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(result.tolist()))
    return np.array(json.loads(path.read_text()))


def save_figure(figure: Any, name: str) -> None:
    """Write a matplotlib figure into the folder of the results, and say so."""
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=90)
    print(f"wrote {RESULTS.name}/{name}.png")


def add_data_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", help="the folder with the measured tables")


def run_sections(parser: argparse.ArgumentParser, sections: Mapping[str, Section]) -> None:
    """Run the sections that are named on the command line, or all of them if none is."""
    choices = ", ".join(sections)
    parser.add_argument("sections", nargs="*", help=f"any of: {choices}")
    options = parser.parse_args()
    for name in options.sections:
        if name not in sections:
            parser.error(f"no section {name!r}; choose from {choices}")
    for name in options.sections or sections:
        print(f"\n## {name}", flush=True)
        sections[name](options)
