from sktt._kernels.layout import Layout
from sktt._kernels.objective import Objective

class Samples(Objective):
    layout: Layout
    def __init__(self, layout: Layout, n_threads: int) -> None: ...
