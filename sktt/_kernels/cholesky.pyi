from sktt._utils.typing import Floats

def cholesky(matrix: Floats, n_threads: int) -> bool:
    """Overwrite the upper triangle of a C-contiguous matrix with its factor U of ``U.T @ U``.

    Return False, with the matrix spoilt, if it is not positive definite.
    """

def inverse_diagonal(factor: Floats, n_threads: int) -> Floats:
    """Return the diagonal of the inverse of the matrix that `cholesky` has turned into `factor`."""
