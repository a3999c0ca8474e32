"""The paper's algorithms: against a transcription, and against its published figures."""

import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gmean

from sktt import TensorTrain, TTCompletion
from sktt._completion.job import prepare_job
from sktt._completion.options import CompletionOptions
from sktt._completion.reading import read_input
from sktt._completion.solvers.sor import Overrelaxation, relaxed_sweep
from sktt._completion.solvers.sweeps import sweep_order
from sktt._fitting.stopping import StoppingRule
from sktt.datasets import add_noise, domino, inverse_norm, random_tensor_train, sample_slices

BOTH = pytest.mark.parametrize("solver, strictness", [("als", 3), ("adf", 1)])


def errors(model, tensor, shape, density, seed, noise=0.0):
    X, control = (sample_slices(shape, model.rank, density, s) for s in (seed, seed + 1000))
    model.fit(X, add_noise(tensor(X), noise, seed))
    return naive.relative_error(model.predict(control), tensor(control)), model.residual_


@BOTH
@pytest.mark.parametrize(
    "tensor, shape, rank, eps_stop, trials, paper",
    [
        (inverse_norm, (8,) * 5, 3, 5e-5, 20, (2.9e-3, 9.6e-4)),
        (inverse_norm, (12,) * 7, 3, 5e-5, 20, (1.9e-3, 3.8e-4)),
        (domino, (15,) * 7, 4, 5e-4, 3, (3.5e-3, 3.1e-3)),
        (domino, (15,) * 7, 6, 5e-4, 3, (9.6e-4, 8.1e-4)),
        (domino, (15,) * 7, 8, 5e-4, 3, (1.9e-4, 1.4e-4)),
    ],
)
def test_published_errors(solver, strictness, tensor, shape, rank, eps_stop, trials, paper):
    model = TTCompletion(rank, solver=solver, alpha=0, eps_stop=strictness * eps_stop)
    res_c, res_p = gmean([errors(model, tensor, shape, 10, seed) for seed in range(trials)])
    assert res_c <= 1.6 * paper[0]
    assert res_p <= 1.3 * paper[1]


@BOTH
@pytest.mark.parametrize("noise, tolerance", [(0, 1e-6), (1e-4, 1e-3)])
def test_random_trains_are_recovered(solver, strictness, noise, tolerance):
    model = TTCompletion(4, solver=solver, alpha=0, eps_stop=strictness * 5e-4)
    trains = [random_tensor_train((12,) * 4, 4, random_state=3000 + seed) for seed in range(20)]
    found = [errors(model, t.evaluate, t.shape, 8, seed, noise)[0] for seed, t in enumerate(trains)]
    assert np.sum(np.array(found) < tolerance) >= 18


def test_sweep_orders():
    assert sweep_order("symmetric", 7) == [0, 1, 2, 6, 5, 4, 3, 2]
    assert sweep_order("symmetric", 2) == [0, 1, 0]
    assert sweep_order("forward", 3) == [0, 1, 2]
    assert sweep_order("alternating", 3) == [0, 1, 2, 2, 1, 0]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("sweep", ["symmetric", "forward", "alternating"])
@pytest.mark.parametrize("solver, method", [("als", "als"), ("adf", "slice"), ("adf", "block")])
def test_fit_is_the_papers_algorithm(solver, method, sweep):
    shape = (4, 6, 5, 7)
    X = sample_slices(shape, 3, 4, random_state=0)
    y, cores = domino(X), [np.ones((1, n, 1)) for n in shape]
    cores[0] *= np.sqrt(np.mean(y**2))
    for rank in (1, 2, 3):
        if rank > 1:
            size = np.sqrt(np.mean((y - naive.evaluate(cores, X)) ** 2))
            cores = TensorTrain.from_dense(TensorTrain(cores).to_dense() + size, rank).cores
        cores = naive.sweep(cores, X, y, np.ones(len(y)), 3 * sweep_order(sweep, 4), method)
    relaxation = "slice" if solver == "als" else method
    model = TTCompletion(3, solver=solver, relaxation=relaxation, sweep=sweep, alpha=0, max_iter=3)
    assert_allclose(model.fit(X, y).predict(X), naive.evaluate(cores, X), rtol=1e-7)


def small_problem():
    X = sample_slices((4, 5, 3, 4), 2, 2, random_state=0)
    options = CompletionOptions(rank=2)
    problem = prepare_job(read_input(X, domino(X), None, options), options).problem
    return problem, naive.random_cores(problem.shape, (2, 3, 2), np.random.default_rng(0))


@pytest.mark.parametrize("sweep", ["symmetric", "forward", "alternating"])
def test_relaxed_sweep_fits_the_full_tensor(sweep):
    problem, old = small_problem()
    shard, order = problem.store.shard, sweep_order(sweep, 4)
    target = TensorTrain(old).to_dense()
    target[tuple(shard.indices.T)] += 0.7 * target.size / len(shard.values) * shard.values
    grid = np.argwhere(np.ones(target.shape))
    expected = naive.sweep(old, grid, target.ravel(), np.ones(len(grid)), order, "als")
    found = relaxed_sweep(problem, old, order, 0.7)
    assert_allclose(naive.evaluate(found, grid), naive.evaluate(expected, grid), atol=1e-9)


def test_overrelaxation_steps_back_and_gives_up():
    problem, cores = small_problem()
    solver = Overrelaxation(problem, cores, [0, 1, 2, 3])
    before, solver.step_length = solver.residual, 200.0
    assert solver.step().residual < before
    assert solver.step_length < 20
    solver.step_length = 1e9
    before = solver.residual
    step = solver.step()
    assert step.residual == before
    assert step.is_stuck


def test_overrelaxation_reaches_the_same_error():
    found = [
        errors(TTCompletion(3, solver="adf", relaxation=name, alpha=0), domino, (8,) * 5, 10, 0)
        for name in ("sor", "slice")
    ]
    assert_allclose(*found, rtol=0.05)


def test_five_sweep_rule():
    rule = StoppingRule(0.01, 100, window=5)
    residuals = [1, 0.5, *(0.5 * 0.995 ** np.arange(1, 6))]
    assert [rule.record_step(each) for each in residuals] == [None] * 6 + ["eps_stop"]
    assert rule.record_step(residuals[-1], may_stop=False) is None
