from sktt._gaussian_process.rounding import QuadratureBasis, contrasts, probe_points

__all__ = ["QuadratureBasis", "contrasts", "probe_points"]
