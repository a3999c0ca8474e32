from libc.stdint cimport int32_t

from sktt._kernels.dispatch cimport RowKernels, Terms


# The way in which a vector is multiplied through a core. Its *source* is the bond that it comes
# from, and its *target* the bond on the other side of the core.
cdef enum Direction:
    RIGHTWARDS
    LEFTWARDS


cdef class ArrangedTerms:
    # The `Arrangement`, which owns the arrays that `terms` points to.
    cdef object arrangement
    # The terms as the C++ kernels take them, but still without tables and ranks.
    cdef Terms terms
    cdef Py_ssize_t n_terms
    cdef const Py_ssize_t[::1] segment_starts

    # The fields of `TermChunks` in ``layout.py``. Only the terms of a core have chunks.
    cdef Py_ssize_t n_chunks
    cdef const Py_ssize_t[::1] chunk_bounds
    cdef const int32_t[::1] chunk_levels
    cdef const int32_t[::1] chunks_by_level
    cdef const int32_t[::1] chunk_positions
    cdef const Py_ssize_t[::1] level_starts


cdef class PartialProducts:
    # The attributes of the `SampleLayout`, with an `ArrangedTerms` for each `Arrangement`.
    cdef int d
    cdef int first_inner
    cdef int first_tail
    cdef int n_threads
    cdef Py_ssize_t[::1] sizes
    cdef list by_core
    cdef ArrangedTerms by_head
    cdef ArrangedTerms by_tail

    # The train, in arrays that are shared with the `Objective`.
    cdef const int32_t[::1] ranks
    cdef const Py_ssize_t[::1] core_offsets
    cdef const double[::1] entries

    # The C++ kernels for the train's highest rank. Their `width` is the length of a row, in floats
    # if `is_single` and otherwise in doubles.
    cdef const RowKernels *kernels
    cdef bint is_single

    # The number of rows in each bond's table. This is also the number of its summed terms, if any.
    cdef Py_ssize_t[::1] n_rows
    # All tables and summed terms, and where those of each bond begin, counted in doubles.
    cdef double[::1] memory
    cdef Py_ssize_t[::1] table_offsets
    cdef Py_ssize_t[::1] summed_term_offsets
    # The left side is up to date at the bonds up to this one, and the right side from that one on.
    cdef int last_valid_left
    cdef int first_valid_right

    # Room for the result of `pad_slices`.
    cdef double[::1] padded_slices
    # Room for one summed term per thread, each `scratch_size` doubles after the one before.
    cdef double[::1] scratch
    cdef Py_ssize_t scratch_size

    cdef allocate(
        self, const double[::1] entries, const Py_ssize_t[::1] core_offsets,
        const int32_t[::1] ranks, int max_rank, bint is_single,
    )
    cdef void mark_changed(self, int k) noexcept
    cdef Terms terms_of_core(self, int k)
    cdef const char *pad_slices(
        self, int k, const double *slices, Py_ssize_t n_slices, Direction direction
    ) noexcept
    cdef bint is_inner(self, int k) noexcept
    cdef Direction near_to_far(self, int k) noexcept
    cdef int threads_for_pass(self, Py_ssize_t n_terms, Py_ssize_t rows_per_term) noexcept

    cdef _allocate_tables(self)
    cdef _allocate_workspace(self)
    cdef void _extend_left_side(self)
    cdef void _extend_right_side(self)
    cdef void _multiply_table(self, int k, Direction direction)
    cdef void _make_summed_terms(self, int k, Direction direction)
    cdef void _carry_summed_terms(self, int k, Direction direction)
    cdef const char *_pad_core(self, int k, Direction direction) noexcept
    cdef char *_table(self, int bond) noexcept
    cdef char *_summed_terms(self, int bond) noexcept
