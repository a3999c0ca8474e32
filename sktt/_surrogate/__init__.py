"""A fitted regressor, as prediction, sensitivity analysis and optimisation see it.

A *surrogate* stands in for the user's function, with all its outputs and in the user's units. It
holds one or more *components*, each a fitted scalar function of the columns, and every output is a
linear combination of these. A *setting* is a value for each column, in the user's types. A *point*
is a setting as a row of floats, in which a label is the number of its level. Models work on points.

Read `model.py` first, which has the interface of a component's model, and then `surrogate.py`.

- `mixture.py` maps the values of the models to the outputs.
- `output.py` combines the models into one output that can be searched and drawn from.
- `columns.py` converts between settings and points.
- `domain.py` describes the range of a numeric column.
- `sampled_settings.py` keeps the points of the samples. In these, `relations.py` finds exact linear
  relations between columns, and `dependence.py` finds statistical dependence.
- `mixin.py` gives an estimator access to its surrogate, and reads new tables for it.

Classes that are marked ``@stored`` are written to files and pickles: all their attributes, except
those with a leading underscore. Its `keys` give the names that some attributes have in files.

The folder may import `_completion` and the layers below it, and knows neither regressor.
"""

from sktt._surrogate.mixture import Component, Mixture
from sktt._surrogate.surrogate import Surrogate

__all__ = ["Component", "Mixture", "Surrogate"]
