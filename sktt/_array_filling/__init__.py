"""`complete`, which fills the holes of a whole array.

No one model suits all arrays: a train is best for one of low rank, a Gaussian process for a smooth
field, and a straight line for a short gap in a series. So `complete` hides some known entries in
the pattern of the real gaps, lets several *candidates* predict them, and stacks the candidates with
weights of their own in each gap class.

Read `fit` first, which has these steps in order, and then `candidates`, which says what is tried.
The files, in the order in which a call passes through them:

- `complete` checks the input. It leaves out `gross_errors` on request, and chooses between the
  stacked fill of `fit` and that by `one_train`.
- `layout` says what the modes are, with the help of `sensors`, `time_grid` and `modes`. `units`
  scales the values, and `advice` warns of holes that nothing determines.
- `gaps` groups and classifies the holes, and `hold_out` hides entries in their pattern.
- `task` is what a candidate is given and has to do. The candidates are in `baselines`, `kriging`,
  `spectral_process` (with its `spectrum`) and `trains`.
- `ensemble` stacks them, and `error_bars` says how far off the result may be.

Some words are used throughout:

- ``values`` is an array with NaN wherever an entry is missing. ``known`` and ``holes`` are Boolean
  arrays of its shape. A missing entry that the user wants to keep missing is in neither.
- Values *at the holes* are a vector in the order of ``values[holes]``, and likewise for other
  Boolean arrays.
- A *line* along a mode is the entries that differ only in their level of that mode.
- The *spacing* of a mode is the coordinate of each of its levels, in [0, 1]. It need not be sorted.
- A *network* is an array with a mode of *sensors*, each of which may have a unit of its own. A
  *field* has one unit and varies smoothly, as a map of temperatures does.

The thresholds in this folder are empirical, unless their comment derives them.

This folder may import from `_bayesian`, `_gaussian_process`, `_completion` and all layers below
them. Only the package's top level imports from it.
"""

from sktt._array_filling.complete import complete

__all__ = ["complete"]
