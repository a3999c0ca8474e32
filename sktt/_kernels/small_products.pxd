# Products of vectors and matrices as small as a slice, for which a call to BLAS would cost more
# than the arithmetic. They are inline, so this file has no .pyx.


cdef inline double dot(const double *x, const double *y, Py_ssize_t length) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(length):
        total += x[i] * y[i]
    return total


cdef inline void add_matrix_product(
    const double *a, const double *b, Py_ssize_t n_rows, Py_ssize_t depth, Py_ssize_t n_columns,
    double *out,
) noexcept nogil:
    """Add ``a @ b`` to `out`, for row-major `a` (n_rows, depth) and `b` (depth, n_columns)."""
    cdef Py_ssize_t row, i, column
    cdef double factor
    for row in range(n_rows):
        for i in range(depth):
            factor = a[row * depth + i]
            for column in range(n_columns):
                out[row * n_columns + column] += factor * b[i * n_columns + column]
