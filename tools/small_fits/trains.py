"""The methods of `TensorTrain`, and the test problems of `sktt.datasets`."""

from typing import Any

from sktt import TensorTrain, datasets


def algebra() -> list[Any]:
    train = datasets.random_tensor_train((4, 5, 3, 6), 3, spectrum="decaying", random_state=0)
    dense = train.to_dense()
    indices = datasets.sample_slices(train.shape, 2, random_state=0)
    return [
        dense,
        train.evaluate(indices),
        train.norm(),
        train.singular_values(),
        train.round(2),
        train.round(tol=0.1),
        TensorTrain.from_dense(dense),
        TensorTrain.from_dense(dense, (2, 3, 2)),
        repr(train),
    ]


def moments() -> list[Any]:
    train = datasets.random_tensor_train((4, 5, 3, 6), 3, random_state=1)
    answers = []
    for weights in None, {1: [1, 2, 0, 4, 5]}:
        answers += [
            train.mean(weights),
            train.var(weights),
            train.marginal([2, 0], weights),
            train.sobol_indices(weights, pairs=True),
            train.shapley_effects(weights),
        ]
    return answers


def extremes() -> list[Any]:
    """Search a train that is small enough to list, and one that is not."""
    answers = []
    for shape in (4, 5, 3, 6), (12,) * 9:
        train = datasets.random_tensor_train(shape, 3, spectrum="gap", random_state=2)
        answers += [train.argmax(3), train.argmin(2, fixed={1: 2})]
    return answers


def test_problems() -> list[Any]:
    indices = datasets.sample_slices((6, 5, 7), (2, 3), slice_density=2, random_state=0)
    simulators = "borehole", "piston", "otl_circuit", "ishigami"
    return [
        datasets.inverse_norm(indices),
        datasets.add_noise(datasets.domino(indices), 0.1, random_state=0),
        datasets.karhunen_loeve_pde(indices, 7),
        [datasets.sample_simulator(name, 5, random_state=0) for name in simulators],
    ]
