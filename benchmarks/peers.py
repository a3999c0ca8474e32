"""Measuring again those of the scoreboard's recorded peers that need no other software."""

import json

import numpy as np
import tables
import uqtestfuns
from cases import functions
from common import DATA_OPTION, in_parallel, run_sections, score
from processes import ProductProcess, best_process
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder


def metamodelling_functions():
    """Those with a fixed number of 2 to 20 inputs and one output."""
    for name in uqtestfuns.list_functions(tag="metamodeling", tabulate=False):
        try:
            function = getattr(uqtestfuns, name)()
        except ValueError:  # it wants a dimension
            continue
        if 2 <= function.input_dimension <= 20 and function.output_dimension == 1:
            yield name


def process_error(X, y, test, truth):
    return float(f"{score(best_process(X, y, test), truth):.3g}")


def on_functions(_):
    names = list(metamodelling_functions())
    errors = in_parallel(process_error, (functions.samples(name, 100) for name in names))
    functions.PROCESS_ERRORS.write_text(json.dumps(dict(zip(names, errors)), indent=1) + "\n")


def on_runs(arguments):
    for name, d in dict.fromkeys(each[:2] for each in functions.RUNS):
        X, Y, test, truth = functions.runs(arguments.data, name, d)
        print(name, *in_parallel(process_error, ((X, y, test, t) for y, t in zip(Y.T, truth.T))))


def on_measured(arguments):
    print("boosting, extra trees, process, teneva")
    for name in tables.TRAINING_SHARES:
        frame, y = tables.load(arguments.data, name)
        (training, test), X = tables.split(name, len(y), 0), tables.ordinal(frame)
        are_strings = np.array([frame[column].dtype.kind not in "if" for column in frame])
        one_hot = OneHotEncoder(sparse_output=False, handle_unknown="ignore")
        models = (
            HistGradientBoostingRegressor(
                max_iter=500, min_samples_leaf=5, categorical_features=are_strings
            ),
            make_pipeline(
                make_column_transformer((one_hot, are_strings), remainder="passthrough"),
                ExtraTreesRegressor(random_state=0),
            ),
        )
        found = [model.fit(X[training], y[training]).predict(X[test]) for model in models]
        found.append(ProductProcess(are_strings).fit_predict(X[training], y[training], X[test]))
        errors = [score(each, y[test]) for each in found]
        print(name, np.round([*errors, tables.teneva_error(X, y, training, test)], 4), flush=True)


if __name__ == "__main__":
    sections = {"functions": on_functions, "runs": on_runs, "measured": on_measured}
    run_sections(__doc__, sections, DATA_OPTION)
