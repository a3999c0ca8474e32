"""Write trains and estimators to files, and open the files and pickles of every released format.

A file is an ``.npz`` archive of plain arrays. It holds no pickle, so opening it runs no code from
it. Read `train_file.py` first, which is the simplest format, and then `estimator_file.py`. Both
rest on `archive.py`, which writes an archive whole or not at all and refuses a damaged one.

An estimator arrives here as its *state*: the dict of its attributes as *plain data*. That means
that `_utils.state` has replaced each instance of a private class, called a *part*, by a dict with
the part's *kind* and its attributes. `encoding.py` turns such a state into JSON and arrays. Pickles
hold the same state, and share the version of its format. `format_1.py` and `format_2.py` each
migrate a state to the next version, so the keys in them are those of old releases and never change.

This folder knows no estimator and no train class. It may import `_input`, `_kernels` and `_utils`.
"""
