# SHIM: the whole module is now label_warnings.py.
from sktt._input.label_warnings import *  # noqa: F403
from sktt._input.label_warnings import nearest_label_hint

nearest_label = nearest_label_hint
