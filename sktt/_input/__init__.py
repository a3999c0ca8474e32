"""Read what users pass in (tables, arrays and parameters), check it, and say what is wrong with it.

Every estimator reads its input here, so that all of them accept the same containers and complain in
the same words. An error or a warning names the column or row, and says how to mend it.

Read `table.py` first. It takes any container apart into columns, and `column.py` gives each a NumPy
type. What happens next depends on who asks:

- The regressors turn each column into floats and back, with a `Quantity` (`quantity.py`) if it
  holds numbers or times and with a `Categorical` (`levels.py`) if it holds labels. `interval.py`
  maps the range of a numeric column onto [-1, 1].
- `TTCompletion` and `TensorTrain` need integer indices (`indices.py`).
- `complete` needs a whole array with NaN in its holes (`arrays.py`).

The response and the sample weights are read by `targets.py`, and a response with several outputs by
`outputs.py`. `blanks.py`, `label_warnings.py` and `outliers.py` look for the usual faults of tables
that people have typed. `names.py` finds columns by name or position, `parameters.py` checks
options, and `distributions.py` wraps SciPy's distributions. Underneath all these, `libraries.py`
recognises the containers of optional libraries, `lazy.py` computes those of Dask, and
`containers.py` converts to NumPy without losing a mask.

This folder may import only from `_kernels` and `_utils`.
"""
