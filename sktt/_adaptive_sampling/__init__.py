"""`sktt.approximate`: choose where to evaluate the user's function, and fit a surrogate to it.

Read `approximate.py` first. It evaluates a first design, holds out some random samples
(`validation.py`), and hands over to one of two strategies. `on_grid.py` approximates a tensor, by
least squares and by cross interpolation, which `cross.py` implements and `cross_search.py` steers.
`on_table.py` approximates a function of named inputs, by sampling where a Gaussian process learns
most. Both fit their estimators through `fitting.py`. `input_space.py` describes the inputs.

A *run* is one evaluation of the function. A *point* is a value for each input, as a row of floats,
and a *sample* is a point with the function's outputs there. Runs may take hours, so all of them go
through the `Ledger` (`ledger.py`), which repeats none and keeps to the budget. It calls the
function through `calls.py`, and writes each run to the *log*, a CSV file from which an interrupted
call resumes (`log.py`). People save that file again from spreadsheets, so reading it takes four
more modules: `log_reader.py` for the whole file, `log_rows.py` for its rows, `log_cells.py` for
single values, and `csv_dialect.py` for encodings and separators.

This folder may import from every private folder of sktt except `_array_filling`.
"""

from sktt._adaptive_sampling.approximate import approximate

__all__ = ["approximate"]
