"""Sums over samples held in this process: partial products, gradients and Gram blocks."""

cimport cython
from cython.parallel cimport parallel, threadid
from libc.math cimport isfinite
from libc.stdint cimport int32_t
from libc.string cimport memset

from sktt._kernels.dispatch cimport (
    SKTT_GRAM_BATCH,
    SKTT_MAX_SINGLE_RANK,
    Gram,
    RowKernels,
    Terms,
    active,
    aligned_zeros,
    n_pairs,
    padded,
    row_kernels,
)
from sktt._kernels.objective cimport DOUBLE, SINGLE, Objective, Precision
from sktt._kernels.team cimport Team, claim, form, n_pieces, threads_for

import numpy as np

cdef enum:
    GROUPS_PER_TASK = 64

# Lighter samples could vanish in single precision, and with them a whole slice.
cdef double LIGHTEST_SINGLE_WEIGHT = 1e-12


cdef const void *_address(array):
    cdef const unsigned char[::1] view
    if array is None or len(array) == 0:
        return NULL
    view = array.view(np.uint8)
    return &view[0]


@cython.final
cdef class _Pass:
    """An `Arrangement` as C pointers."""

    cdef object arrangement
    cdef Terms terms
    cdef Py_ssize_t n_terms, n_chunks
    cdef const Py_ssize_t[::1] starts, bounds, first_chunk
    cdef const int32_t[::1] slice_of, by_slice, place

    def __init__(self, arrangement, n_slices=None):
        self.arrangement = arrangement
        self.starts = arrangement.starts
        self.n_terms = len(arrangement.near_rows)
        self.terms.near_rows = <const int32_t *>_address(arrangement.near_rows)
        self.terms.far_rows = <const int32_t *>_address(arrangement.far_rows)
        self.terms.values = <const double *>_address(arrangement.values)
        self.terms.weights = <const double *>_address(arrangement.weights)
        if n_slices:
            chunks = arrangement.chunks(n_slices)
            self.bounds, self.slice_of, self.by_slice, self.place, self.first_chunk = chunks
            self.n_chunks = self.slice_of.shape[0]


cdef inline void _add_partial(
    const double *partial, Py_ssize_t stride, int rows, int columns, bint transpose, double *out
) noexcept nogil:
    cdef Py_ssize_t a, b
    if transpose:
        for a in range(rows):
            for b in range(columns):
                out[b * rows + a] += partial[a * stride + b]
    else:
        for a in range(rows):
            for b in range(columns):
                out[a * columns + b] += partial[a * stride + b]


cdef bint _are_finite(const double *values, Py_ssize_t count) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(count):
        total += values[i]
    return isfinite(total)


cdef double[::1] _at_least(double[::1] memory, Py_ssize_t size):
    return memory if memory.shape[0] >= size else aligned_zeros(size)


cdef class SampleObjective(Objective):
    """The objective of a `Layout`.

    Each bond has what the cores to its left contribute and what those to its right do. Both are
    computed on demand and kept until a core they depend on changes. In the head the left side is
    a table with a row per index combination and the right side their summed terms; the tail
    mirrors that. An inner bond has one table, a row per sample, for whichever side is current.
    """

    cdef readonly object layout
    cdef list passes
    cdef _Pass by_head, by_tail
    cdef int inner, tail, left_valid, right_valid, width
    cdef Py_ssize_t row_bytes
    cdef Precision allowed
    cdef bint may_be_single
    cdef const RowKernels *kernels
    cdef Py_ssize_t[::1] table_rows, table_at, moments_at
    cdef Py_ssize_t scratch_size
    cdef double[::1] tables, packed, partials, sums, scratch

    def __init__(self, layout, int n_threads):
        weight = len(layout.values) if layout.weights is None else layout.weights.sum()
        Objective.__init__(self, layout.shape, weight, n_threads)
        self.layout = layout
        self.may_be_single = (
            layout.weights is None or layout.weights.min(initial=1) > LIGHTEST_SINGLE_WEIGHT
        )
        self.inner, self.tail = layout.inner, layout.tail
        self.passes = list(map(_Pass, layout.cores, layout.shape))
        self.by_head, self.by_tail = _Pass(layout.by_head), _Pass(layout.by_tail)
        n_terms = [len(arrangement.near_rows) for arrangement in layout.cores]
        self.table_rows = np.array(
            [1] + n_terms[:self.tail - 1] + n_terms[self.tail:] + [1], np.intp
        )
        self.table_at = np.zeros(self.d + 1, np.intp)
        self.moments_at = np.zeros(self.d + 1, np.intp)
        self.sums = np.zeros(max([(<_Pass>each).n_chunks for each in self.passes]) + 1)
        self.tables = self.packed = self.partials = self.scratch = np.zeros(0)

    cpdef allow(self, Precision precision):
        cdef bint was_single = self.precision == SINGLE
        self.allowed = precision
        if self.core_shapes is not None and was_single != (self._choose_precision() == SINGLE):
            self.reserve()

    cdef forbid_single(self):
        self.may_be_single = False
        self.allow(DOUBLE)

    cdef Precision _choose_precision(self):
        is_possible = self.may_be_single and self.max_rank <= SKTT_MAX_SINGLE_RANK
        self.precision = self.allowed if is_possible else DOUBLE
        return self.precision

    cdef reserve(self):
        cdef bint is_single = self._choose_precision() == SINGLE
        if is_single:
            self.kernels = active().single_for_rank(self.max_rank)
        else:
            self.kernels = row_kernels(self.max_rank)
        cdef Py_ssize_t width = self.kernels.width, size = 0, packed = 0, partials = 0
        cdef Py_ssize_t doubles_per_row = self.kernels.row_bytes // sizeof(double)
        cdef int bond, rank
        for bond in range(self.d + 1):
            self.table_at[bond] = size
            size += padded(self.table_rows[bond] * doubles_per_row)
            self.moments_at[bond] = size
            if bond <= self.inner or bond >= self.tail:
                size += padded(self.table_rows[bond] * doubles_per_row * (self.ranks[bond] + 1))
            if bond < self.d:
                rank = max(self.ranks[bond], self.ranks[bond + 1])
                packed = max(packed, self.sizes[bond] * rank * width)
                partials = max(
                    partials, (<_Pass>self.passes[bond]).n_chunks * padded(rank * width)
                )
        if self.tables.shape[0] < size:
            self.tables = np.zeros(0)  # so that old and new tables are never held together
            self.tables = aligned_zeros(size)
        self.width, self.row_bytes = width, self.kernels.row_bytes
        self.packed = _at_least(self.packed, packed)
        self.partials = _at_least(self.partials, partials)
        # What `gram` needs: two batches, a summed term, and the sums if they may be single.
        size = padded(n_pairs(self.max_rank) + width + 8)
        self.scratch_size = padded(SKTT_GRAM_BATCH * size + (width + 2) * width + 16)
        if self.max_rank <= SKTT_MAX_SINGLE_RANK:
            self.scratch_size += size * size // 2
        self.scratch = _at_least(self.scratch, self.scratch_size * self.n_threads)
        for bond in (0, self.d):
            memset(self._table(bond), 0, self.row_bytes)
            self._write(self._table(bond), 0, 1.0)
        self.left_valid, self.right_valid = 0, self.d

    cdef void changed(self, int k) noexcept:
        self.left_valid = min(self.left_valid, k)
        self.right_valid = max(self.right_valid, k + 1)

    cdef inline char *_table(self, int bond) noexcept:
        return <char *>(&self.tables[0] + self.table_at[bond])

    cdef inline char *_moments(self, int bond) noexcept:
        return <char *>(&self.tables[0] + self.moments_at[bond])

    cdef inline void _write(self, char *rows, Py_ssize_t at, double value) noexcept:
        if self.precision == SINGLE:
            (<float *>rows)[at] = <float>value
        else:
            (<double *>rows)[at] = value

    cdef char *_pack(self, int k, const double *slices, Py_ssize_t count, bint transpose) noexcept:
        """Pad slices of core k, or their transposes, to the row width."""
        cdef int left = self.ranks[k], right = self.ranks[k + 1]
        cdef Py_ssize_t j, a, b, height = right if transpose else left
        cdef Py_ssize_t a_step = 1 if transpose else self.width
        cdef Py_ssize_t b_step = self.width if transpose else 1
        cdef char *out = <char *>&self.packed[0]
        memset(out, 0, count * height * self.row_bytes)
        for j in range(count):
            for a in range(left):
                for b in range(right):
                    self._write(
                        out + j * height * self.row_bytes, a * a_step + b * b_step,
                        slices[(j * left + a) * right + b],
                    )
        return out

    cdef int _threads(self, Py_ssize_t n_terms, Py_ssize_t rows_per_term) noexcept:
        return threads_for(<double>n_terms * rows_per_term * max(self.width, 8), self.n_threads)

    cdef void _advance(self, int k, bint leftwards):
        """Multiply the table on one side of core k into the table on its other side."""
        cdef _Pass terms = self.passes[k]
        cdef int source = k + 1 if leftwards else k, n_in = self.ranks[source]
        cdef const int32_t *rows = terms.terms.near_rows
        if leftwards and k < self.tail:
            rows = terms.terms.far_rows
        cdef const char *table = self._table(source)
        cdef const char *core = self._pack(k, self.core(k), self.sizes[k], leftwards)
        cdef char *out = self._table(k if leftwards else k + 1)
        cdef int n_threads = self._threads(terms.n_terms, n_in)
        cdef Py_ssize_t c
        cdef Team team
        form(&team, terms.n_chunks, n_threads)
        with nogil, parallel(num_threads=team.size):
            c = -1
            while claim(&team, &c):
                self.kernels.advance(
                    table, rows + terms.bounds[c], terms.bounds[c + 1] - terms.bounds[c],
                    core + <Py_ssize_t>terms.slice_of[c] * n_in * self.row_bytes, n_in,
                    out + terms.bounds[c] * self.row_bytes,
                )

    cdef void _summarise(self, int k, bint leftwards):
        """Sum the samples, multiplied through inner core k, by head or tail combination."""
        cdef _Pass groups = self.by_head if leftwards else self.by_tail
        cdef int source = k + 1 if leftwards else k, target = k if leftwards else k + 1
        cdef Terms terms = groups.terms
        terms.far = self._table(source)
        terms.n_far, terms.n_near = self.ranks[source], self.ranks[target]
        cdef const char *core = self._pack(k, self.core(k), self.sizes[k], leftwards)
        cdef char *out = self._moments(target)
        cdef Py_ssize_t n_groups = self.table_rows[target], task, g
        cdef Py_ssize_t step = max(1, min(<Py_ssize_t>GROUPS_PER_TASK, n_groups // 64))
        cdef int n_threads = self._threads(groups.n_terms, terms.n_far + terms.n_near)
        cdef Team team
        form(&team, n_pieces(n_groups, step), n_threads)
        with nogil, parallel(num_threads=team.size):
            task = -1
            while claim(&team, &task):
                g = task * step
                self.kernels.summarise(
                    &terms, &groups.starts[g], min(step, n_groups - g), core,
                    out + g * (terms.n_near + 1) * self.row_bytes,
                )

    cdef void _fold(self, int k, bint leftwards):
        """Carry the summed terms outwards through core k of the head or tail."""
        cdef int source = k + 1 if leftwards else k, target = k if leftwards else k + 1
        cdef int n_far = self.ranks[source], n_near = self.ranks[target]
        cdef const char *core = self._pack(k, self.core(k), self.sizes[k], leftwards)
        cdef const char *moments = self._moments(source)
        cdef char *out = self._moments(target)
        cdef Py_ssize_t n_parents = self.table_rows[target], p
        cdef int n_threads = self._threads(self.table_rows[source], n_far * (n_far + n_near))
        cdef Team team
        form(&team, n_parents, n_threads)
        with nogil, parallel(num_threads=team.size):
            p = -1
            while claim(&team, &p):
                self.kernels.fold(
                    moments + p * (n_far + 1) * self.row_bytes, n_parents * (n_far + 1),
                    self.sizes[k], core, n_near, n_far, out + p * (n_near + 1) * self.row_bytes,
                    &self.scratch[threadid() * self.scratch_size],
                )

    cdef Terms _terms(self, int k):
        """Bring both sides of core k up to date. In the tail, the near side is the right one."""
        cdef int m
        while self.left_valid < k:
            m = self.left_valid
            if m < self.tail - 1:
                self._advance(m, False)
                if m >= self.inner:
                    self.right_valid = max(self.right_valid, m + 2)
            elif m < self.tail:
                self._summarise(m, False)
            else:
                self._fold(m, False)
            self.left_valid += 1
        while self.right_valid > k + 1:
            m = self.right_valid - 1
            if m > self.inner:
                self._advance(m, True)
                if m < self.tail:
                    self.left_valid = min(self.left_valid, m - 1)
            elif m == self.inner:
                self._summarise(m, True)
            else:
                self._fold(m, True)
            self.right_valid -= 1
        cdef Terms terms = (<_Pass>self.passes[k]).terms
        cdef int near = k if k < self.tail else k + 1, far = 2 * k + 1 - near
        terms.near, terms.n_near, terms.n_far = self._table(near), self.ranks[near], self.ranks[far]
        terms.far = self._table(far) if self.inner <= k < self.tail else self._moments(far)
        return terms

    cdef double _sums(
        self, int k, Py_ssize_t first, Py_ssize_t last, double *blocks, double *gradient
    ) except? -2:
        """Gradients of some slices and, unless `blocks` is NULL, their Gram blocks."""
        cdef Terms terms = self._terms(k)
        cdef _Pass work = self.passes[k]
        cdef bint mirrored = k >= self.tail
        cdef Py_ssize_t size = terms.n_near * terms.n_far, rows = terms.n_near * self.width
        cdef const char *core = self._pack(k, self.core(k) + first * size, last - first, mirrored)
        cdef int near_pairs = n_pairs(terms.n_near), far_pairs = n_pairs(terms.n_far)
        cdef Py_ssize_t block_size = <Py_ssize_t>near_pairs * far_pairs if blocks else 0
        cdef Py_ssize_t begin = work.first_chunk[first], end = work.first_chunk[last], i, c, j
        cdef Py_ssize_t stride = padded(rows)
        if blocks:
            stride += padded(near_pairs) * padded(far_pairs)
            self.partials = _at_least(self.partials, (end - begin) * stride)
        cdef double *partials = &self.partials[0]
        cdef double *partial
        cdef Gram gram = self.kernels.gram if self.precision == DOUBLE else self.kernels.single_gram
        cdef int n_threads = self._threads(
            work.n_terms * (last - first) // self.sizes[k],
            3 * terms.n_near + block_size // self.width,
        )
        cdef Team team
        form(&team, end - begin, n_threads)
        with nogil, parallel(num_threads=team.size):
            i = -1
            while claim(&team, &i):
                c = i if end - begin == work.n_chunks else work.by_slice[begin + i]
                partial = partials + (work.place[c] - begin) * stride
                self.sums[work.place[c]] = self.kernels.gradient(
                    &terms, work.bounds[c], work.bounds[c + 1],
                    core + (work.slice_of[c] - first) * terms.n_near * self.row_bytes, partial,
                )
                if blocks:
                    gram(
                        &terms, work.bounds[c], work.bounds[c + 1], partial + padded(rows),
                        &self.scratch[threadid() * self.scratch_size],
                    )
        n_threads = threads_for(4.0 * (end - begin) * stride, self.n_threads)
        form(&team, last - first, n_threads)
        with nogil, parallel(num_threads=team.size):
            j = -1
            while claim(&team, &j):
                memset(gradient + j * size, 0, size * sizeof(double))
                if blocks:
                    memset(blocks + j * block_size, 0, block_size * sizeof(double))
                for c in range(work.first_chunk[first + j], work.first_chunk[first + j + 1]):
                    partial = partials + (c - begin) * stride
                    _add_partial(
                        partial, self.width, terms.n_near, terms.n_far, mirrored,
                        gradient + j * size,
                    )
                    if blocks:
                        _add_partial(
                            partial + padded(rows), padded(far_pairs), near_pairs, far_pairs,
                            mirrored, blocks + j * block_size,
                        )
        cdef double loss = 0.0
        for c in range(begin, end):
            loss += self.sums[c]
        if self.precision != DOUBLE and not (
            isfinite(loss) and _are_finite(gradient, (last - first) * size)
            and _are_finite(blocks, (last - first) * block_size)
        ):
            self.forbid_single()
            return self._sums(k, first, last, blocks, gradient)
        return loss if self.inner <= k < self.tail else -1.0

    cpdef double gradient(self, int k, double[::1] out) except? -2:
        return self._sums(k, 0, self.sizes[k], NULL, &out[0])

    cpdef double gram(
        self, int k, Py_ssize_t first, Py_ssize_t last, double[::1] blocks, double[::1] gradient
    ) except? -2:
        return self._sums(k, first, last, &blocks[0], &gradient[0])

    cpdef int curvature(self, int k, const double[::1] direction, double[::1] out) except -1:
        cdef Terms terms = self._terms(k)
        cdef _Pass work = self.passes[k]
        cdef const char *packed = self._pack(k, &direction[0], self.sizes[k], k >= self.tail)
        cdef int n_threads = self._threads(work.n_terms, 2 * terms.n_near)
        cdef Py_ssize_t c
        cdef Team team
        form(&team, work.n_chunks, n_threads)
        with nogil, parallel(num_threads=team.size):
            c = -1
            while claim(&team, &c):
                self.sums[c] = self.kernels.curvature(
                    &terms, work.bounds[c], work.bounds[c + 1],
                    packed + <Py_ssize_t>work.slice_of[c] * terms.n_near * self.row_bytes,
                )
        memset(&out[0], 0, self.sizes[k] * sizeof(double))
        for c in range(work.n_chunks):
            out[work.slice_of[c]] += self.sums[c]
        if self.precision == SINGLE and not _are_finite(&out[0], self.sizes[k]):
            self.forbid_single()
            return self.curvature(k, direction, out)
        return 0
