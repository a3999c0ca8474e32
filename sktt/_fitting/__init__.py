"""What the estimators and fitting functions share, whichever model they fit.

The files do not form one algorithm, and each can be read by itself. Begin with `base.py`, the base
class of all estimators, which gives them `score`, `save`, pickling, and fits that either succeed
or change nothing. The others fall into three groups:

- Iterating: `stopping.py` decides when sweeps at one rank have converged, and `ranks.py` then
  raises the ranks.
- Statistics: `regression_samples.py` is the training data of the two regressors, `stacking.py`
  combines several models, `calibration.py` sizes their error bars, and `gross_errors.py` finds the
  samples that ``robust=True`` leaves out.
- Telling the user: `progress.py` prints the stages of a fit, `callbacks.py` reports them to
  scikit-learn's callbacks, and `advice.py` warns of a fit that has failed.

This folder may import `_tensor_train`, `_persistence`, `_input`, `_kernels` and `_utils`.
"""
