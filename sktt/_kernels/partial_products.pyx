"""The samples' left and right products, kept from one microstep to the next.

``layout.py`` defines head, tail, inner cores, terms and tables. Core k lies between the bonds k and
k + 1. Each bond has a *left side*, which is what the cores to its left contribute to the terms, and
a *right side*. What these are depends on where the bond is:

    bond                       left side                      right side
    ------------------------   ----------------------------   ----------------------------
    0 to first_inner           table, a row per combination   summed terms, as many
    between two inner cores    table, a row per sample        table, a row per sample
    first_tail to d            summed terms, as many          table, a row per combination

A bond between two inner cores has memory for only one table, which holds whichever side was
computed last. Sides are computed on demand, and kept until a core that they depend on changes. So a
microstep in a sweep costs one step from a bond to the next.

Memory layout
-------------
A *row* is a vector padded with zeros to the `width` of the C++ kernels, which is the same for all
bonds. It consists of doubles or, in single precision, of floats, so rows are addressed in bytes. A
table is a stack of rows. At a bond of rank r, a summed term is r + 1 rows: with v the samples'
products on that side, these are the matrix ``sum(weight * outer(v, v))`` and then the vector
``sum(weight * value * v)``.
"""

from cython.parallel cimport parallel, threadid
from libc.stdint cimport int32_t
from libc.string cimport memset

from sktt._kernels.dispatch cimport Terms, active_path, aligned_zeros, padded, row_kernels
from sktt._kernels.team cimport Team, claim_task, form_team, n_pieces, threads_for

import numpy as np

cdef enum:
    # A combination may have only a few samples, so one task makes up to this many summed terms.
    MAX_SUMMED_TERMS_PER_TASK = 64
    # It makes fewer if that is needed to have this many tasks to share among the threads.
    MIN_SUMMING_TASKS = 64
    # In the estimate of a pass's work, a row counts as at least this wide: the cost of a narrower
    # one is that of finding it, and not of its arithmetic.
    MIN_COUNTED_WIDTH = 8


cdef class ArrangedTerms:
    """An `Arrangement` of ``layout.py`` as C pointers, which threads can read without the GIL.

    The terms of a core are given with its `n_levels`, and are then also cut into chunks.
    """

    def __init__(self, arrangement, n_levels=None):
        self.arrangement = arrangement
        self.n_terms = len(arrangement.near_rows)
        self.segment_starts = arrangement.starts
        self.terms.near_rows = <const int32_t *>_address(arrangement.near_rows)
        self.terms.far_rows = <const int32_t *>_address(arrangement.far_rows)
        self.terms.values = <const double *>_address(arrangement.values)
        self.terms.weights = <const double *>_address(arrangement.weights)
        if n_levels is not None:
            chunks = arrangement.chunks(n_levels)
            self.n_chunks = len(chunks.levels)
            self.chunk_bounds = chunks.bounds
            self.chunk_levels = chunks.levels
            self.chunks_by_level = chunks.by_level
            self.chunk_positions = chunks.positions
            self.level_starts = chunks.level_starts


cdef class PartialProducts:
    """Both sides of every bond, for the samples of a `SampleLayout`.

    `allocate` ties it to a train, and `terms_of_core` is what it is for. Its fields are described
    in ``partial_products.pxd``.
    """

    def __init__(self, layout, int n_threads):
        self.d = len(layout.shape)
        self.first_inner = layout.first_inner
        self.first_tail = layout.first_tail
        self.n_threads = n_threads
        self.sizes = np.array(layout.shape, np.intp)
        self.by_core = [
            ArrangedTerms(arrangement, size)
            for arrangement, size in zip(layout.by_core, layout.shape)
        ]
        self.by_head = ArrangedTerms(layout.by_head)
        self.by_tail = ArrangedTerms(layout.by_tail)

        # A table has a row for each term of the core that it is computed through. That is the core
        # to its left, except from the bond `first_tail` on. The two outermost have a single row.
        n_terms = [len(arrangement.near_rows) for arrangement in layout.by_core]
        n_rows = [1, *n_terms[:self.first_tail - 1], *n_terms[self.first_tail:], 1]
        self.n_rows = np.array(n_rows, np.intp)
        self.table_offsets = np.zeros(self.d + 1, np.intp)
        self.summed_term_offsets = np.zeros(self.d + 1, np.intp)
        self.memory = self.padded_slices = self.scratch = np.zeros(0)

    # Memory

    cdef allocate(
        self, const double[::1] entries, const Py_ssize_t[::1] core_offsets,
        const int32_t[::1] ranks, int max_rank, bint is_single,
    ):
        """Start afresh for a train of new ranks, or in another precision.

        The train's arrays are kept and not copied, so later changes only need `mark_changed`.
        Memory is reused where it is large enough.
        """
        self.entries = entries
        self.core_offsets = core_offsets
        self.ranks = ranks
        self.is_single = is_single
        if is_single:
            self.kernels = active_path().single_row_kernels(max_rank)
        else:
            self.kernels = row_kernels(max_rank)
        self._allocate_tables()
        self._allocate_workspace()

        # At each end of the train, the product of no slices at all is the number 1.
        cdef int bond
        for bond in (0, self.d):
            memset(self._table(bond), 0, self.kernels.row_bytes)
            _store(self._table(bond), 0, 1.0, is_single)
        self.last_valid_left = 0
        self.first_valid_right = self.d

    cdef _allocate_tables(self):
        """Give each bond's table and summed terms a place in `memory`, on a cache line's start."""
        cdef Py_ssize_t doubles_per_row = self.kernels.row_bytes // sizeof(double)
        cdef Py_ssize_t total_size = 0
        cdef Py_ssize_t table_size
        cdef int bond
        for bond in range(self.d + 1):
            table_size = self.n_rows[bond] * doubles_per_row
            self.table_offsets[bond] = total_size
            total_size += padded(table_size)
            self.summed_term_offsets[bond] = total_size
            if bond <= self.first_inner or bond >= self.first_tail:
                total_size += padded(table_size * (self.ranks[bond] + 1))
        if self.memory.shape[0] < total_size:
            self.memory = np.zeros(0)  # The old and the new tables are never held together.
            self.memory = aligned_zeros(total_size)

    cdef _allocate_workspace(self):
        """Make room for the padded slices of any core, and for one summed term per thread."""
        cdef Py_ssize_t width = self.kernels.width
        cdef Py_ssize_t max_rows = 0
        cdef int k
        for k in range(self.d):
            max_rows = max(max_rows, self.sizes[k] * max(self.ranks[k], self.ranks[k + 1]))
        if self.padded_slices.shape[0] < max_rows * width:
            self.padded_slices = aligned_zeros(max_rows * width)

        self.scratch_size = padded((width + 1) * width)
        if self.scratch.shape[0] < self.scratch_size * self.n_threads:
            self.scratch = aligned_zeros(self.scratch_size * self.n_threads)

    cdef char *_table(self, int bond) noexcept:
        return <char *>(&self.memory[0] + self.table_offsets[bond])

    cdef char *_summed_terms(self, int bond) noexcept:
        return <char *>(&self.memory[0] + self.summed_term_offsets[bond])

    # Keeping the sides up to date

    cdef void mark_changed(self, int k) noexcept:
        """Note that core k was written to, which outdates every side that includes it."""
        self.last_valid_left = min(self.last_valid_left, k)
        self.first_valid_right = max(self.first_valid_right, k + 1)

    cdef Terms terms_of_core(self, int k):
        """Bring both sides of core k up to date, and return its terms for the C++ kernels."""
        # A step may overwrite the opposite side of the bond that it reaches. The right side comes
        # no further than bond k + 1, so it leaves the left side of bond k intact.
        while self.last_valid_left < k:
            self._extend_left_side()
        while self.first_valid_right > k + 1:
            self._extend_right_side()

        cdef Direction direction = self.near_to_far(k)
        cdef int near_bond = _source_bond(k, direction)
        cdef int far_bond = _target_bond(k, direction)
        cdef Terms terms = (<ArrangedTerms>self.by_core[k]).terms
        terms.near_rank = self.ranks[near_bond]
        terms.far_rank = self.ranks[far_bond]
        terms.near_table = self._table(near_bond)
        if self.is_inner(k):
            terms.far_table = self._table(far_bond)
        else:
            terms.far_table = self._summed_terms(far_bond)
        return terms

    cdef void _extend_left_side(self):
        """Compute the left side of the first bond at which it is outdated."""
        cdef int k = self.last_valid_left
        cdef int last_inner = self.first_tail - 1
        if k < last_inner:
            self._multiply_table(k, RIGHTWARDS)
            if self.is_inner(k):  # This has overwritten the right side of bond k + 1.
                self.first_valid_right = max(self.first_valid_right, k + 2)
        elif k == last_inner:
            self._make_summed_terms(k, RIGHTWARDS)
        else:
            self._carry_summed_terms(k, RIGHTWARDS)
        self.last_valid_left = k + 1

    cdef void _extend_right_side(self):
        """Compute the right side of the last bond at which it is outdated."""
        cdef int k = self.first_valid_right - 1
        if k > self.first_inner:
            self._multiply_table(k, LEFTWARDS)
            if self.is_inner(k):  # This has overwritten the left side of bond k.
                self.last_valid_left = min(self.last_valid_left, k - 1)
        elif k == self.first_inner:
            self._make_summed_terms(k, LEFTWARDS)
        else:
            self._carry_summed_terms(k, LEFTWARDS)
        self.first_valid_right = k

    # The three kinds of step through a core

    cdef void _multiply_table(self, int k, Direction direction):
        """Compute the table on one side of core k from the table on its other side.

        Row t of the new table is term t's row of the old table, times term t's slice.
        """
        cdef ArrangedTerms arranged = self.by_core[k]
        cdef const int32_t *source_rows
        if direction == self.near_to_far(k):
            source_rows = arranged.terms.near_rows
        else:
            source_rows = arranged.terms.far_rows

        cdef int source_rank = self.ranks[_source_bond(k, direction)]
        cdef const char *source = self._table(_source_bond(k, direction))
        cdef char *target = self._table(_target_bond(k, direction))
        cdef const char *slices = self._pad_core(k, direction)
        cdef Py_ssize_t row_bytes = self.kernels.row_bytes
        cdef Py_ssize_t slice_bytes = source_rank * row_bytes

        cdef Py_ssize_t chunk, start, count
        cdef Team team
        form_team(&team, arranged.n_chunks, self.threads_for_pass(arranged.n_terms, source_rank))
        with nogil, parallel(num_threads=team.size):
            chunk = -1
            while claim_task(&team, &chunk):
                start = arranged.chunk_bounds[chunk]
                count = arranged.chunk_bounds[chunk + 1] - start
                self.kernels.multiply_rows(
                    source, source_rows + start, count,
                    slices + arranged.chunk_levels[chunk] * slice_bytes, source_rank,
                    target + start * row_bytes,
                )

    cdef void _make_summed_terms(self, int k, Direction direction):
        """Multiply the samples through the first or last inner core k, and sum them by combination.

        Leftwards this gives the summed terms of the head, and rightwards those of the tail.
        """
        cdef ArrangedTerms arranged = self.by_head if direction == LEFTWARDS else self.by_tail
        cdef int source_bond = _source_bond(k, direction)
        cdef int target_bond = _target_bond(k, direction)
        # The products that are summed are the head's or tail's `far` vectors. No near table is
        # read, and `near_rows` holds each sample's level in core k: see `SampleLayout.by_head`.
        cdef Terms terms = arranged.terms
        terms.far_table = self._table(source_bond)
        terms.far_rank = self.ranks[source_bond]
        terms.near_rank = self.ranks[target_bond]

        cdef const char *slices = self._pad_core(k, direction)
        cdef char *target = self._summed_terms(target_bond)
        cdef Py_ssize_t term_bytes = (terms.near_rank + 1) * self.kernels.row_bytes
        cdef Py_ssize_t n_combinations = self.n_rows[target_bond]
        cdef Py_ssize_t per_task = max(1, n_combinations // MIN_SUMMING_TASKS)
        per_task = min(per_task, <Py_ssize_t>MAX_SUMMED_TERMS_PER_TASK)

        cdef int rows_per_sample = terms.far_rank + terms.near_rank
        cdef int n_threads = self.threads_for_pass(arranged.n_terms, rows_per_sample)
        cdef Py_ssize_t task, first, count
        cdef Team team
        form_team(&team, n_pieces(n_combinations, per_task), n_threads)
        with nogil, parallel(num_threads=team.size):
            task = -1
            while claim_task(&team, &task):
                first = task * per_task
                count = min(per_task, n_combinations - first)
                self.kernels.make_summed_terms(
                    &terms, &arranged.segment_starts[first], count, slices,
                    target + first * term_bytes,
                )

    cdef void _carry_summed_terms(self, int k, Direction direction):
        """Carry summed terms through core k of the head or tail, towards that end of the train.

        Target term p is the sum over the levels j of source term ``j * n_targets + p``, multiplied
        through slice j. For a slice G, a matrix M becomes ``G M G.T`` and a vector v ``G v``.
        """
        cdef int source_bond = _source_bond(k, direction)
        cdef int target_bond = _target_bond(k, direction)
        cdef int source_rank = self.ranks[source_bond]
        cdef int target_rank = self.ranks[target_bond]
        cdef const char *source = self._summed_terms(source_bond)
        cdef char *target = self._summed_terms(target_bond)
        cdef const char *slices = self._pad_core(k, direction)
        cdef Py_ssize_t source_term_bytes = (source_rank + 1) * self.kernels.row_bytes
        cdef Py_ssize_t target_term_bytes = (target_rank + 1) * self.kernels.row_bytes
        cdef Py_ssize_t n_targets = self.n_rows[target_bond]
        cdef Py_ssize_t rows_between_levels = n_targets * (source_rank + 1)

        cdef int rows_per_term = source_rank * (source_rank + target_rank)
        cdef Py_ssize_t term
        cdef Team team
        form_team(&team, n_targets, self.threads_for_pass(self.n_rows[source_bond], rows_per_term))
        with nogil, parallel(num_threads=team.size):
            term = -1
            while claim_task(&team, &term):
                self.kernels.carry_summed_terms(
                    source + term * source_term_bytes, rows_between_levels, self.sizes[k],
                    slices, target_rank, source_rank,
                    target + term * target_term_bytes,
                    &self.scratch[threadid() * self.scratch_size],
                )

    # What these steps share with the sums of `SampleObjective`

    cdef bint is_inner(self, int k) noexcept:
        return self.first_inner <= k < self.first_tail

    cdef Direction near_to_far(self, int k) noexcept:
        """Return the direction from core k's near side to its far side. The tail is mirrored."""
        return RIGHTWARDS if k < self.first_tail else LEFTWARDS

    cdef int threads_for_pass(self, Py_ssize_t n_terms, Py_ssize_t rows_per_term) noexcept:
        """Return the threads worth using for a pass that multiplies and adds so many rows."""
        cdef int width = max(self.kernels.width, <int>MIN_COUNTED_WIDTH)
        return threads_for(<double>n_terms * rows_per_term * width, self.n_threads)

    cdef const char *_pad_core(self, int k, Direction direction) noexcept:
        """Return `pad_slices` of all slices that core k has in the present train."""
        return self.pad_slices(k, &self.entries[self.core_offsets[k]], self.sizes[k], direction)

    cdef const char *pad_slices(
        self, int k, const double *slices, Py_ssize_t n_slices, Direction direction
    ) noexcept:
        """Return `slices`, which are shaped like those of core k, as stacks of padded rows.

        Leftwards each slice is transposed, so that a row vector times the result always goes in
        `direction`. The result is overwritten by the next call, and by `terms_of_core`.
        """
        cdef Py_ssize_t left_rank = self.ranks[k]
        cdef Py_ssize_t right_rank = self.ranks[k + 1]
        cdef bint is_single = self.is_single
        # Entry (a, b) of a slice goes to the position a * a_stride + b * b_stride.
        cdef Py_ssize_t a_stride = self.kernels.width if direction == RIGHTWARDS else 1
        cdef Py_ssize_t b_stride = 1 if direction == RIGHTWARDS else self.kernels.width
        cdef Py_ssize_t rows_per_slice = self.ranks[_source_bond(k, direction)]
        cdef Py_ssize_t slice_bytes = rows_per_slice * self.kernels.row_bytes

        cdef char *out = <char *>&self.padded_slices[0]
        cdef Py_ssize_t j, a, b
        cdef double entry
        memset(out, 0, n_slices * slice_bytes)
        for j in range(n_slices):
            for a in range(left_rank):
                for b in range(right_rank):
                    entry = slices[(j * left_rank + a) * right_rank + b]
                    _store(out + j * slice_bytes, a * a_stride + b * b_stride, entry, is_single)
        return out


cdef inline int _source_bond(int k, Direction direction) noexcept:
    return k if direction == RIGHTWARDS else k + 1


cdef inline int _target_bond(int k, Direction direction) noexcept:
    return k + 1 if direction == RIGHTWARDS else k


cdef inline void _store(char *rows, Py_ssize_t position, double value, bint is_single) noexcept:
    """Set one number of `rows`, which consists of floats if `is_single` and else of doubles."""
    if is_single:
        (<float *>rows)[position] = <float>value
    else:
        (<double *>rows)[position] = value


cdef const void *_address(array):
    """Return where a contiguous 1-D array of any dtype begins, or NULL if it is None or empty."""
    if array is None or len(array) == 0:
        return NULL
    cdef const unsigned char[::1] view = array.view(np.uint8)
    return &view[0]
