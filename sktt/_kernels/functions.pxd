cdef enum Kind:
    POLYNOMIALS
    WAVES
    PIECES


cdef struct Basis:
    Kind kind
    int size, n_pieces, n_powers
    bint logarithmic
    double shift, half_width, lowest, highest
    # A recurrence's centres and scales, or the knots and the coefficients of pieces.
    const double *first
    const double *second


cdef class Functions:
    cdef Basis basis
    cdef object arrays


cdef void fill(
    const Basis *basis, const double *numbers, Py_ssize_t step, int count, double *out,
    double *slopes,
) noexcept nogil


cdef inline int width_for(int count) noexcept nogil:
    return (count + 7) // 8 * 8
