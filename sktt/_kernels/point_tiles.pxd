# The memory layout of the kernels that work on points: bases, series and Gaussian processes.
#
# They take the points in *tiles* of TILE, and the points of a tile run along the vector lanes, so
# that all lanes work whatever the rank. A *tile row* is TILE doubles, one for each point. An array
# that has several numbers per point, such as the values of a basis or a left product, is a stack of
# tile rows: number j of point i is at ``j * TILE + i``.
#
# TILE is the name under which these modules import SKTT_POINTS_PER_TILE from ``dispatch.pxd``.

cdef enum:
    # The C++ kernels work on this many points at a time, as many as the widest register holds.
    POINTS_PER_STEP = 8
    # The C++ kernels compute this many tile rows at a time. So a result needs room for a multiple
    # of it, and an array of coefficients must be followed by this many doubles that may be read.
    ROWS_PER_STEP = 4
    # `contract_core` needs this many tile rows of workspace, or one per basis function if that is
    # more.
    MIN_CONTRACTION_ROWS = 64


cdef inline int tile_width(int n_points) noexcept nogil:
    """Return how much of each tile row the C++ kernels work on, if a tile has only `n_points`."""
    return (n_points + POINTS_PER_STEP - 1) // POINTS_PER_STEP * POINTS_PER_STEP


cdef inline Py_ssize_t whole_steps_of_rows(Py_ssize_t n_rows) noexcept nogil:
    """Return `n_rows`, rounded up to a multiple of ROWS_PER_STEP."""
    return (n_rows + ROWS_PER_STEP - 1) // ROWS_PER_STEP * ROWS_PER_STEP
