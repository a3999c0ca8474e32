"""TTRegressor against a Gaussian process and polynomial regression on smooth simulators."""

import warnings

import numpy as np
from common import Case, geometric_mean, run_sections, timed, verdict
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import sktt
from sktt.datasets import karhunen_loeve_pde, sample_simulator

NAMES = "borehole", "piston", "otl_circuit", "ishigami"


def gaussian_process(d):
    kernel = ConstantKernel(1.0, (1e-3, 1e8)) * RBF(np.full(d, 3.0), (1e-2, 1e5))
    return make_pipeline(StandardScaler(), GaussianProcessRegressor(kernel, normalize_y=True))


def polynomial(d):
    model = make_pipeline(StandardScaler(), PolynomialFeatures(), RidgeCV(np.logspace(-8, 2, 11)))
    return GridSearchCV(model, {"polynomialfeatures__degree": range(2, 13 if d < 4 else 6)}, cv=3)


def error_and_time(model, name, n_samples, seed):
    training, test = sample_simulator(name, n_samples, seed), sample_simulator(name, 5000, 100)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        seconds = timed(model.fit, training.data, training.target)[1]
    return np.sqrt(
        np.mean((model.predict(test.data) - test.target) ** 2)
    ) / test.target.std(), seconds


def peers(arguments):
    ratios = []
    for name in NAMES:
        d = len(sample_simulator(name, 1).bounds)
        ours, gp, poly = (
            geometric_mean([error_and_time(model, name, 1000, s) for s in range(arguments.seeds)])
            for model in (sktt.TTRegressor(), gaussian_process(d), polynomial(d))
        )
        ratios.append(ours[0] / gp[0])
        print(
            f"{name:12} ours {ours[0]:.1e} in {ours[1]:4.1f} s; Gaussian process {gp[0]:.1e} in "
            f"{gp[1]:4.1f} s; polynomial {poly[0]:.1e}; ratio {ratios[-1]:.2g} "
            f"({verdict(ratios[-1] <= 1)}); faster: {verdict(ours[1] < gp[1])}",
            flush=True,
        )
    mean = geometric_mean(ratios)
    print(f"geometric mean of the ratios {mean:.2g} (target 0.4, {verdict(mean <= 0.4)})")


def many_samples(arguments):
    for name in arguments.functions:
        few, many = (error_and_time(sktt.TTRegressor(), name, n, 0) for n in (1000, 100_000))
        print(f"{name:12} {many[0]:.1e} in {many[1]:.0f} s, {many[1] / few[1]:.0f} times 1,000's")


def pde(_):
    case, levels = Case(karhunen_loeve_pde, 5, 100, 6, 0, slice_density=6), np.linspace(-1, 1, 100)
    error, _, seconds = case.run(sktt.TTCompletion(6))
    print(f"TTCompletion(6), {len(case.y)} samples: res_C {error:.1e} in {seconds:.1f} s")
    n = len(case.y) // 10
    model, seconds = timed(sktt.TTRegressor().fit, levels[case.X[:n]], case.y[:n])
    ours = case.error(lambda X: model.predict(levels[X]))
    print(
        f"TTRegressor, {n} samples: res_C {ours:.1e} in {seconds:.1f} s ({verdict(ours <= error)})"
    )


if __name__ == "__main__":
    sections = {each.__name__: each for each in (peers, many_samples, pde)}
    seeds = "--seeds", {"type": int, "default": 3}
    functions = "--functions", {"nargs": "+", "default": NAMES, "help": "for many_samples"}
    run_sections(__doc__, sections, seeds, functions)
