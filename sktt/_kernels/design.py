# SHIM
# ruff: noqa: F401, I001
from sktt._kernels.series_design import SeriesDesign
from sktt._utils.typing import Floats


class Design:
    def __init__(self, features: list[Floats], root_weights: Floats, n_threads: int) -> None:
        design = SeriesDesign(features, root_weights, n_threads)
        self.n_threads, self.roots = n_threads, root_weights
        self.load, self.set_core, self.fitted = design.load, design.set_core, design.fitted
        self.equations = design.normal_equations
