# What the parts of a Gibbs sweep share.

from libc.stdint cimport int32_t

from sktt._kernels.dispatch cimport RowKernels, VectorPath

cdef enum:
    N_RIVALS = 3
    # The samples that show how the products correlate.
    N_PROBES = 192


cdef struct Step:
    const int32_t *parents
    const Py_ssize_t *starts
    const double *source
    double *target

cdef struct Core:
    int n, left, right, n_options
    double *deviations
    double *u
    double *v
    double *coupling
    const double *kernels
    const double *log_determinants
    Step rightwards, leftwards
    # The samples by level, and their rows in the tables on both sides.
    const Py_ssize_t *starts
    const int32_t *order
    const int32_t *left_rows
    const int32_t *right_rows
    Py_ssize_t most_for_dual, n_left_rows, n_right_rows
    bint has_scans

cdef struct Workspace:
    int width
    Py_ssize_t n_samples
    double rate, confidence
    const VectorPath *kernels
    const RowKernels *rows
    # The random numbers that have not been used yet.
    const double *normals
    const double *gammas
    const double *values
    # The roots of the precisions, and the present errors times these.
    double *roots
    double *errors
    double *bases
    double *rotated[2]
    double *packed
    double *vectors
    double *matrix
    double *work
