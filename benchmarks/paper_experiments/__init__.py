"""The sections of ``paper.py``.

`published` has the paper's figures, `trials` fits one problem with ALS and with ADF, and `tables`
and `plots` arrange such trials as the paper does.
"""
