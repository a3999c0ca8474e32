from sktt._kernels.layout import SampleLayout
from sktt._kernels.objective import Objective

class SampleObjective(Objective):
    layout: SampleLayout
    def __init__(self, layout: SampleLayout, n_threads: int) -> None: ...
