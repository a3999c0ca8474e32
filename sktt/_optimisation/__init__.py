"""Find a fitted regressor's best settings (`argmax`, `argmin`) and the next to try (`suggest`).

The regressor is seen as a `Surrogate`: a stand-in for the user's function that can predict, and say
how uncertain it is. A *setting* is a value for each column, in the user's types. A *point* is a
setting as a row of floats, in which a label is the number of its level. A *run* is the act of
measuring the response at a setting. Every search here maximises: to minimise, it is given a `sign`
of -1 to multiply the predictions by.

Read `mixin.py` first, which has the three public methods.

- `space.py` lists, samples and climbs among the points that a search may visit.
- `scores.py` makes a user's function of the outputs into a model that can be searched.
- `optima.py` finds the best points, and `local_search.py` refines them by their gradients.
- `suggestions.py` gathers the candidate settings of `suggest`. `chooser.py` picks a batch among
  them, by the greedy rules in `batches.py`.
- `settings.py` tells whether two settings are the same, and `failures.py` learns where runs fail.

The folder may import `_surrogate` and the layers below it. It serves both `TTRegressor` and
`BayesianTTRegressor`, and imports neither.
"""
