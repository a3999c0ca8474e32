"""Measure again those of the scoreboard's recorded peers that need no other software."""

import argparse
import json
from collections.abc import Iterator

import measured_tables
import numpy as np
import uqtestfuns
from cases import functions
from common import add_data_option, error_over_spread, in_parallel, run_sections
from peer_processes import ProductProcess, scikit_learn_predictions
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder


def metamodelling_functions() -> Iterator[str]:
    """Yield the names of uqtestfuns' functions with one output and a fixed 2 to 20 inputs."""
    for name in uqtestfuns.list_functions(tag="metamodeling", tabulate=False):
        try:
            function = getattr(uqtestfuns, name)()
        except ValueError:  # This function wants to be told its number of inputs.
            continue
        if 2 <= function.input_dimension <= 20 and function.output_dimension == 1:
            yield name


def process_error(X: np.ndarray, y: np.ndarray, X_test: np.ndarray, y_test: np.ndarray) -> float:
    """Return the error of scikit-learn's Gaussian process, to three digits."""
    error = error_over_spread(scikit_learn_predictions(X, y, X_test), y_test)
    return float(f"{error:.3g}")


def on_functions(_: argparse.Namespace) -> None:
    """Write the process's errors from 100 samples into the file that the scoreboard reads."""
    names = list(metamodelling_functions())
    problems = (functions.function_samples(name, 100) for name in names)
    errors = dict(zip(names, in_parallel(process_error, problems)))
    functions.PROCESS_ERRORS.write_text(json.dumps(errors, indent=1) + "\n")


def on_runs(options: argparse.Namespace) -> None:
    """Print the process's error for each output of each real simulator."""
    for name in functions.N_SIMULATOR_INPUTS:
        X, Y, X_test, Y_test = functions.simulator_samples(options.data, name)
        problems = ((X, y, X_test, y_test) for y, y_test in zip(Y.T, Y_test.T))
        print(name, *in_parallel(process_error, problems))


def on_measured(options: argparse.Namespace) -> None:
    """Print the errors of four peers on each of the large measured tables."""
    print("boosting, extra trees, process, teneva")
    for name in measured_tables.TRAINING_SHARES:
        frame, y = measured_tables.load(options.data, name)
        training, test = measured_tables.split(name, len(y), seed=0)
        X = measured_tables.as_indices(frame)
        is_label = measured_tables.label_mask(frame)

        boosting = HistGradientBoostingRegressor(
            max_iter=500, min_samples_leaf=5, categorical_features=is_label
        )
        one_hot = OneHotEncoder(sparse_output=False, handle_unknown="ignore")
        extra_trees = make_pipeline(
            make_column_transformer((one_hot, is_label), remainder="passthrough"),
            ExtraTreesRegressor(random_state=0),
        )
        process = ProductProcess(is_label, sizes=X[np.r_[training, test]].max(axis=0) + 1)
        predictions = [
            boosting.fit(X[training], y[training]).predict(X[test]),
            extra_trees.fit(X[training], y[training]).predict(X[test]),
            process.fit_predict(X[training], y[training], X[test]),
        ]
        errors = [error_over_spread(predicted, y[test]) for predicted in predictions]
        errors.append(measured_tables.teneva_error(X, y, training, test))
        print(name, np.round(errors, 4), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_option(parser)
    run_sections(parser, {"functions": on_functions, "runs": on_runs, "measured": on_measured})
