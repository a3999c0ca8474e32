cdef enum BasisKind:
    POLYNOMIAL
    FOURIER
    PIECEWISE


# A basis as plain C data, which threads can read without the GIL.
cdef struct BasisData:
    BasisKind kind
    # The number of functions.
    int size

    # The scale, which turns a column's number into the functions' argument: see ``basis.pyx``.
    bint is_logarithmic
    double shift
    double half_width
    double lowest
    double highest

    # Only for POLYNOMIAL: the coefficients of the recurrence, each at least size - 1 long.
    const double *centres
    const double *scales

    # Only for PIECEWISE: the n_pieces + 1 ascending knots, and the polynomials between them, of
    # shape (n_pieces, n_powers, size). Their variable runs from 0 to 1 along the piece, and the
    # highest power comes first.
    int n_pieces
    int n_powers
    const double *knots
    const double *coefficients


cdef class CompiledBasis:
    cdef BasisData basis
    # The arrays that `basis` points into.
    cdef list arrays

    cdef const double *keep(self, numbers) except NULL


cdef void evaluate_basis(
    const BasisData *basis, const double *numbers, Py_ssize_t stride, int n_points, double *values,
    double *slopes,
) noexcept nogil
