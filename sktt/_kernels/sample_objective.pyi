from sktt._kernels.layout import SampleLayout
from sktt._kernels.objective import Objective

class SampleObjective(Objective):
    """The objective of samples in this process. Only the sums of inner cores give the loss."""

    layout: SampleLayout

    def __init__(self, layout: SampleLayout, n_threads: int) -> None: ...
