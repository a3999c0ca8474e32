"""What the benchmarks share."""

import argparse
import json
import time
import warnings
from pathlib import Path

import joblib
import numpy as np

from sktt.datasets import add_noise, random_tensor_train, sample_slices

RESULTS = Path(__file__).parent / "results"


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def side_by_side(*functions, repeats=5):
    """Median seconds, taken in turns so that a busy spell hits all alike."""
    return np.median([[timed(each)[1] for each in functions] for _ in range(repeats)], axis=0)


def geometric_mean(values):
    return np.exp(np.mean(np.log(values), axis=0))


class Case:
    """The paper's sample and control sets of a tensor."""

    def __init__(self, tensor, d, n, rank, seed, slice_density=10, noise=0.0):
        self.X = sample_slices((n,) * d, rank, slice_density, seed)
        self.control = sample_slices((n,) * d, rank, slice_density, seed + 1000)
        self.y, self.truth = add_noise(tensor(self.X), noise, seed + 2000), tensor(self.control)

    @classmethod
    def random(cls, d, rank, slice_density, seed, spectrum="flat", noise=0.0):
        train = random_tensor_train((12,) * d, rank, spectrum=spectrum, random_state=seed + 3000)
        return cls(train.evaluate, d, 12, rank, seed, slice_density, noise)

    def error(self, predict):
        return np.linalg.norm(predict(self.control) - self.truth) / np.linalg.norm(self.truth)

    def run(self, model):
        """Return res_C, res_P and the seconds of a whole fit."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # too few samples is often the point
            seconds = timed(model.fit, self.X, self.y)[1]
        return self.error(model.predict), model.residual_, seconds


def score(predicted, y):
    """The root mean square error over the standard deviation, for each output."""
    return np.sqrt(np.mean((predicted - y) ** 2, axis=0)) / np.std(y, axis=0)


def coverage(mean, std, y):
    return np.mean(np.abs(mean - y) < 1.645 * std)


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args, **kwargs)


def in_parallel(function, cases):
    """For errors, never for times: each worker has one thread."""
    tasks = (joblib.delayed(quietly)(function, *case) for case in cases)
    return joblib.Parallel(2, return_as="generator")(tasks)


def remembered(name, function, *args):
    """A peer's result, which no change of sktt can move."""
    path = RESULTS / "peers" / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(np.asarray(quietly(function, *args)).tolist()))
    return np.array(json.loads(path.read_text()))


def save_figure(figure, name):
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=90)


def run_sections(description, sections, *options):
    """Run the sections named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(sections)}")
    for flag, settings in options:
        parser.add_argument(flag, **settings)
    arguments = parser.parse_args()
    for name in set(arguments.sections) - set(sections):
        parser.error(f"no section {name!r}; choose from {', '.join(sections)}")
    for name in arguments.sections or sections:
        print(f"\n## {name}", flush=True)
        sections[name](arguments)


DATA_OPTION = "--data", {"help": "folder with the measured tables; without it they are skipped"}
