# The data that the parts of a Gibbs sweep share. ``gibbs.pyx`` has the model, and owns the memory.

from libc.stdint cimport int32_t

from sktt._kernels.dispatch cimport RowKernels, VectorPath


# The left or the right side of a core: the bond there, and the samples' products at that bond.
cdef struct CoreSide:
    int rank
    # The rank precisions, of shape (rank,). They are u on the left side and v on the right.
    double *precisions

    # The products on this side, as `n_rows` rows of `Sweep.width` doubles. Samples share a row if
    # they have the same levels in all modes on this side: see ``prefix_tree.py``.
    const double *table
    Py_ssize_t n_rows
    # Each sample's row in `table`, in the order of `GibbsCore.samples_by_level`.
    const int32_t *sample_rows

    # These products, multiplied through this core. On the left side that gives the next core's left
    # `table`, and on the right side the previous core's right `table`.
    # Its row i is row `parent_rows[i]` of `table` times one slice. That is slice j for the rows
    # ``child_starts[j]:child_starts[j + 1]``.
    double *child_table
    const int32_t *parent_rows
    const Py_ssize_t *child_starts


# One core's part of the chain's present draw, and the samples as that core sees them.
cdef struct GibbsCore:
    int n_levels
    CoreSide left
    CoreSide right
    # The slices less the identity, of shape (n_levels, left rank, right rank).
    double *deviations

    # The samples of level j are ``samples_by_level[level_starts[j]:level_starts[j + 1]]``.
    const int32_t *samples_by_level
    const Py_ssize_t *level_starts
    # A slice with up to this many samples is drawn in the dual form, and any other entry by entry.
    Py_ssize_t max_samples_for_dual
    bint has_entrywise_slices

    # The coupling C, of shape (n_levels, n_levels). It is NULL if the slices are independent, and
    # the fields below are then unused.
    double *coupling
    # The base kernels, of shape (n_kernels, n_levels, n_levels), and their log determinants.
    int n_kernels
    const double *base_kernels
    const double *log_determinants
    # Points to the number of the base kernel that the core has at present.
    int32_t *kernel_choice


# The samples of one level. Each array has `count` items.
cdef struct LevelSamples:
    Py_ssize_t count
    # Their positions in the arrays of `Sweep`.
    const int32_t *numbers
    # Their rows in the tables on both sides of the core.
    const int32_t *left_rows
    const int32_t *right_rows


# The normal prior of one slice's deviation, conditioned on all other slices of its core.
cdef struct SlicePrior:
    # Of shape (left rank, right rank).
    const double *mean
    # The entries are independent, and entry (a, b) has the precision ``precision * u[a] * v[b]``.
    double precision


# What all cores of a sweep have in common.
cdef struct Sweep:
    const VectorPath *path
    # The C++ kernels for the train's highest rank, and the number of doubles in their rows.
    const RowKernels *kernels
    int width
    # Room for one slice as a stack of such rows.
    double *padded_slice

    # The three arrays have the shape (n_samples,).
    Py_ssize_t n_samples
    const double *values
    # The square root of each sample's precision.
    double *root_precisions
    # ``root_precisions * (values - train)``, so their noise has the variance 1. Whoever changes a
    # slice updates those of its samples.
    double *residuals

    # The random numbers that have not been used yet. `take_normals` and `take_gammas` use them up.
    const double *normals
    const double *gammas


cdef inline int slice_size(const GibbsCore *core) noexcept nogil:
    return core.left.rank * core.right.rank


cdef inline double *deviation_of(const GibbsCore *core, Py_ssize_t level) noexcept nogil:
    return core.deviations + level * slice_size(core)


cdef inline LevelSamples samples_of(const GibbsCore *core, Py_ssize_t level) noexcept nogil:
    cdef Py_ssize_t start = core.level_starts[level]
    return LevelSamples(
        count=core.level_starts[level + 1] - start,
        numbers=core.samples_by_level + start,
        left_rows=core.left.sample_rows + start,
        right_rows=core.right.sample_rows + start,
    )


cdef inline const double *take_normals(Sweep *sweep, Py_ssize_t count) noexcept nogil:
    """Return the next `count` standard normal numbers."""
    cdef const double *taken = sweep.normals
    sweep.normals += count
    return taken


cdef inline const double *take_gammas(Sweep *sweep, Py_ssize_t count) noexcept nogil:
    """Return the next `count` Gamma numbers, which have the rate 1 and the shapes asked for."""
    cdef const double *taken = sweep.gammas
    sweep.gammas += count
    return taken
