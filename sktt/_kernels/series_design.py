# SHIM: until the compiled module has this name.
# ruff: noqa: F401, I001
from sktt._kernels.design import Design
from sktt._utils.typing import Floats


class SeriesDesign:
    def __init__(self, features: list[Floats], root_weights: Floats, n_threads: int) -> None:
        design = Design(features, root_weights, n_threads)
        self.n_threads, self.root_weights, self.roots = n_threads, root_weights, root_weights
        self.load, self.set_core, self.fitted = design.load, design.set_core, design.fitted
        self.normal_equations = self.equations = design.equations
