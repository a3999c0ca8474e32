# SHIM: the whole module is now mixin.py.
from sktt._sensitivity.mixin import SensitivityMixin

Questions = SensitivityMixin
