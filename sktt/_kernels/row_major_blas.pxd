# BLAS's matrix product for row-major matrices, with one argument for each matrix.
#
# BLAS reads arrays column by column, so it sees each matrix transposed. It is therefore asked for
# ``b.T @ a.T``, which it writes as the row-major ``a @ b``. These functions are inline, so this
# file has no .pyx.

from scipy.linalg.cython_blas cimport dgemm


# A view of a row-major matrix, or of its transpose. It does not own the entries.
cdef struct MatrixView:
    const double *entries
    # The shape of the view, that is, after any transposition.
    int n_rows
    int n_columns
    # The distance in memory from one stored row to the next.
    int stride
    bint is_transposed


cdef inline MatrixView strided_matrix(
    const double *entries, int n_rows, int n_columns, int stride
) noexcept nogil:
    """Return a view of a matrix whose rows are `stride` doubles apart."""
    # BLAS refuses a stride of 0, even for a matrix without columns.
    return MatrixView(entries, n_rows, n_columns, stride=max(stride, 1), is_transposed=False)


cdef inline MatrixView matrix(const double *entries, int n_rows, int n_columns) noexcept nogil:
    """Return a view of a matrix whose rows follow each other without a gap."""
    return strided_matrix(entries, n_rows, n_columns, n_columns)


cdef inline MatrixView transposed(MatrixView view) noexcept nogil:
    return MatrixView(
        entries=view.entries,
        n_rows=view.n_columns,
        n_columns=view.n_rows,
        stride=view.stride,
        is_transposed=not view.is_transposed,
    )


cdef inline void multiply(MatrixView a, MatrixView b, MatrixView out) noexcept nogil:
    """Overwrite the entries of `out`, which must not be a transposed view, with ``a @ b``."""
    cdef char a_form = b"T" if a.is_transposed else b"N"
    cdef char b_form = b"T" if b.is_transposed else b"N"
    cdef double one = 1.0
    cdef double zero = 0.0
    dgemm(
        &b_form, &a_form, &b.n_columns, &a.n_rows, &a.n_columns,
        &one, <double *>b.entries, &b.stride, <double *>a.entries, &a.stride,
        &zero, <double *>out.entries, &out.stride,
    )
