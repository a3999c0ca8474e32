"""Gradients, curvatures and Gram blocks, summed over the samples that this process holds.

``objective.pyx`` defines these sums, and ``layout.py`` the terms and chunks that they run over.
Each is formed in two stages. First the threads sum each chunk into memory of its own. Then the
chunks of each slice are added up in a fixed order. So the result does not depend on the number of
threads, and all of them have work even if the mode has only two levels.

The C++ kernels index their results by the near side first, and pad them. In the tail the near side
is the right one, so the second stage transposes there, besides removing the padding.
"""

cimport cython
from cython.parallel cimport parallel, threadid
from libc.math cimport isfinite
from libc.string cimport memset

from sktt._kernels.dispatch cimport (
    SKTT_GRAM_BATCH,
    SKTT_MAX_SINGLE_RANK,
    GramKernel,
    RowKernels,
    Terms,
    aligned_zeros,
    n_pairs,
    padded,
)
from sktt._kernels.objective cimport DOUBLE, SINGLE, UNKNOWN_LOSS, Objective, Precision
from sktt._kernels.partial_products cimport LEFTWARDS, ArrangedTerms, Direction, PartialProducts
from sktt._kernels.team cimport Team, claim_task, form_team, threads_for

import numpy as np

# Single precision is used only if all samples weigh more than this. Lighter ones could vanish in
# it, and with them a whole slice.
cdef double MIN_WEIGHT_FOR_SINGLE = 1e-12


# Consecutive slices of one core, whose sums are formed together.
cdef struct SliceBatch:
    int k
    Py_ssize_t first_level
    Py_ssize_t n_slices
    # The terms of the whole core, and whether their near side is the right one.
    Terms terms
    bint is_mirrored
    # The chunks of these slices are ``chunks_by_level[first_position:first_position + n_chunks]``.
    Py_ssize_t first_position
    Py_ssize_t n_chunks

    # The results, and how many doubles each slice has in them. If only the gradient is wanted,
    # `blocks` is NULL and `block_size` is 0.
    double *gradient
    Py_ssize_t slice_size
    double *blocks
    Py_ssize_t block_size

    # Each chunk has `chunk_stride` doubles in `chunk_sums`. They begin with its gradient, as
    # `near_rank` rows of the kernels' width. Its packed Gram block follows at `block_offset`, and
    # has both of its sides `padded`.
    Py_ssize_t chunk_stride
    Py_ssize_t block_offset


@cython.final
cdef class SampleObjective(Objective):
    """The `Objective` of the samples in a `SampleLayout`.

    Summed terms leave out the squares of the values, so only inner cores can return the loss.

    If a sum in single precision overflows, it is repeated in double, as are all later ones.
    """

    cdef readonly object layout
    cdef PartialProducts products

    # The precision that the solver would accept, and whether the samples admit any but double.
    cdef Precision allowed_precision
    cdef bint may_be_single

    # The sums of each chunk: see `SliceBatch`. It grows as needed.
    cdef double[::1] chunk_sums
    # One number for each chunk, which is its loss or its curvature.
    cdef double[::1] chunk_scalars
    # The workspace of the C++ kernel for Gram blocks, with `gram_scratch_size` doubles per thread.
    cdef double[::1] gram_scratch
    cdef Py_ssize_t gram_scratch_size

    def __init__(self, layout, int n_threads):
        if layout.weights is None:
            total_weight = len(layout.values)
            self.may_be_single = True
        else:
            total_weight = layout.weights.sum()
            self.may_be_single = layout.weights.min(initial=1) > MIN_WEIGHT_FOR_SINGLE
        Objective.__init__(self, layout.shape, total_weight, n_threads)
        self.layout = layout
        self.products = PartialProducts(layout, n_threads)

        cdef ArrangedTerms arranged
        cdef Py_ssize_t max_chunks = 0
        for arranged in self.products.by_core:
            max_chunks = max(max_chunks, arranged.n_chunks)
        self.chunk_scalars = np.zeros(max_chunks)
        # A shard without samples has no chunks, but the address of this array is still taken.
        self.chunk_sums = aligned_zeros(1)
        self.gram_scratch = np.zeros(0)

    # Precision and memory

    cpdef allow(self, Precision precision):
        """Let the sums be as rough as this. The attribute `precision` says how rough they are."""
        self.allowed_precision = precision
        if self.core_shapes is None:
            return  # It takes effect when a train is loaded.
        self.precision = self._roughest_usable_precision()
        cdef bint needs_single_tables = self.precision == SINGLE
        if needs_single_tables != self.products.is_single:
            self.allocate()

    cdef forbid_single(self):
        self.may_be_single = False
        self.allow(DOUBLE)

    cdef Precision _roughest_usable_precision(self) noexcept:
        """Return the allowed precision, unless the samples or the train's ranks need double."""
        if self.may_be_single and self.max_rank <= SKTT_MAX_SINGLE_RANK:
            return self.allowed_precision
        return DOUBLE

    cdef allocate(self):
        """Choose the precision, and make room for the tables and the Gram kernel's workspace.

        This discards all partial products. It runs when the ranks or the tables' precision change.
        """
        self.precision = self._roughest_usable_precision()
        cdef bint is_single = self.precision == SINGLE
        self.products.allocate(self.entries, self.offsets, self.ranks, self.max_rank, is_single)

        self.gram_scratch_size = _gram_scratch_size(self.max_rank, self.products.kernels.width)
        if self.gram_scratch.shape[0] < self.gram_scratch_size * self.n_threads:
            self.gram_scratch = aligned_zeros(self.gram_scratch_size * self.n_threads)

    cdef void mark_changed(self, int k) noexcept:
        self.products.mark_changed(k)

    # Gradients and Gram blocks

    cpdef double gradient(self, int k, double[::1] out) except? -2:
        """Write the gradient of every slice of core k, and return the loss or `UNKNOWN_LOSS`."""
        return self._sum_slices(k, 0, self.sizes[k], NULL, &out[0])

    cpdef double gram(
        self, int k, Py_ssize_t first, Py_ssize_t last, double[::1] blocks, double[::1] gradient
    ) except? -2:
        """Write Gram blocks and gradients of core k's slices ``first:last``; return their loss."""
        return self._sum_slices(k, first, last, &blocks[0], &gradient[0])

    cdef double _sum_slices(
        self, int k, Py_ssize_t first, Py_ssize_t last, double *blocks, double *gradient
    ) except? -2:
        """Do what `gram` does, but leave out the Gram blocks if `blocks` is NULL."""
        cdef ArrangedTerms arranged = self.products.by_core[k]
        cdef SliceBatch batch = self._prepare_batch(arranged, k, first, last, blocks, gradient)
        self._sum_each_chunk(arranged, &batch)
        self._add_up_chunks(arranged, &batch)

        cdef double loss = 0.0
        cdef Py_ssize_t i
        for i in range(batch.n_chunks):
            loss += self.chunk_scalars[i]

        if self.precision != DOUBLE and not _has_finite_sums(&batch, loss):
            self.forbid_single()
            return self._sum_slices(k, first, last, blocks, gradient)
        if not self.products.is_inner(k):
            return UNKNOWN_LOSS
        return loss

    cdef SliceBatch _prepare_batch(
        self, ArrangedTerms arranged, int k, Py_ssize_t first, Py_ssize_t last, double *blocks,
        double *gradient,
    ):
        """Update core k's partial products, and make room for the sums of slices ``first:last``."""
        cdef SliceBatch batch
        batch.k = k
        batch.first_level = first
        batch.n_slices = last - first
        batch.terms = self.products.terms_of_core(k)
        batch.is_mirrored = self.products.near_to_far(k) == LEFTWARDS
        batch.first_position = arranged.level_starts[first]
        batch.n_chunks = arranged.level_starts[last] - batch.first_position

        batch.gradient = gradient
        batch.slice_size = batch.terms.near_rank * batch.terms.far_rank
        batch.block_offset = padded(batch.terms.near_rank * self.products.kernels.width)

        cdef Py_ssize_t near_pairs = n_pairs(batch.terms.near_rank)
        cdef Py_ssize_t far_pairs = n_pairs(batch.terms.far_rank)
        batch.blocks = blocks
        if blocks == NULL:
            batch.block_size = 0
            batch.chunk_stride = batch.block_offset
        else:
            batch.block_size = near_pairs * far_pairs
            batch.chunk_stride = batch.block_offset + padded(near_pairs) * padded(far_pairs)

        if self.chunk_sums.shape[0] < batch.n_chunks * batch.chunk_stride:
            self.chunk_sums = aligned_zeros(batch.n_chunks * batch.chunk_stride)
        return batch

    cdef void _sum_each_chunk(self, ArrangedTerms arranged, const SliceBatch *batch):
        """Write each chunk's sums to `chunk_sums` and its loss to `chunk_scalars`.

        Both hold the chunks of the batch in the order of their levels.
        """
        cdef const RowKernels *kernels = self.products.kernels
        cdef GramKernel gram = kernels.gram if self.precision == DOUBLE else kernels.single_gram
        cdef int k = batch.k
        cdef const char *slices = self.products.pad_slices(
            k,
            self.core_entries(k) + batch.first_level * batch.slice_size,
            batch.n_slices,
            self.products.near_to_far(k),
        )
        cdef Py_ssize_t slice_bytes = batch.terms.near_rank * kernels.row_bytes
        cdef bint is_whole_core = batch.n_chunks == arranged.n_chunks

        cdef Py_ssize_t expected_terms = arranged.n_terms * batch.n_slices // self.sizes[k]
        cdef Py_ssize_t rows_per_block = batch.block_size // kernels.width
        cdef Py_ssize_t rows_per_term = 3 * batch.terms.near_rank + rows_per_block
        cdef int n_threads = self.products.threads_for_pass(expected_terms, rows_per_term)

        cdef Py_ssize_t task, chunk, start, end, slice_number, slot
        cdef double *sums
        cdef Team team
        form_team(&team, batch.n_chunks, n_threads)
        with nogil, parallel(num_threads=team.size):
            task = -1
            while claim_task(&team, &task):
                if is_whole_core:
                    # In this order, a thread gets the same tiles as when it wrote the tables.
                    chunk = task
                else:
                    chunk = arranged.chunks_by_level[batch.first_position + task]
                start = arranged.chunk_bounds[chunk]
                end = arranged.chunk_bounds[chunk + 1]
                slice_number = arranged.chunk_levels[chunk] - batch.first_level
                slot = arranged.chunk_positions[chunk] - batch.first_position
                sums = &self.chunk_sums[slot * batch.chunk_stride]

                self.chunk_scalars[slot] = kernels.gradient(
                    &batch.terms, start, end, slices + slice_number * slice_bytes, sums
                )
                if batch.blocks != NULL:
                    gram(
                        &batch.terms, start, end, sums + batch.block_offset,
                        &self.gram_scratch[threadid() * self.gram_scratch_size],
                    )

    cdef void _add_up_chunks(self, ArrangedTerms arranged, const SliceBatch *batch):
        """Write the batch's results, by adding up the `chunk_sums` of each slice."""
        cdef const double *chunk_sums = &self.chunk_sums[0]
        cdef int width = self.products.kernels.width
        cdef int n_threads = threads_for(4.0 * batch.n_chunks * batch.chunk_stride, self.n_threads)
        cdef Py_ssize_t slice_number, level, first_slot, n_chunks
        cdef Team team
        form_team(&team, batch.n_slices, n_threads)
        with nogil, parallel(num_threads=team.size):
            slice_number = -1
            while claim_task(&team, &slice_number):
                level = batch.first_level + slice_number
                first_slot = arranged.level_starts[level] - batch.first_position
                n_chunks = arranged.level_starts[level + 1] - arranged.level_starts[level]
                _add_up_slice(
                    batch, slice_number, chunk_sums + first_slot * batch.chunk_stride, n_chunks,
                    width,
                )

    # Curvatures

    cpdef int curvature(self, int k, const double[::1] direction, double[::1] out) except -1:
        """Write ``direction[j] @ Gram[j] @ direction[j]`` for each slice j of core k; return 0.

        This needs no Gram block: it is the weighted sum of the squares of the entries that the
        train would have at the samples, with `direction` in place of the core.
        """
        cdef ArrangedTerms arranged = self.products.by_core[k]
        cdef Py_ssize_t size = self.sizes[k]
        cdef Terms terms = self.products.terms_of_core(k)
        cdef const RowKernels *kernels = self.products.kernels
        cdef Direction near_to_far = self.products.near_to_far(k)
        cdef const char *slices = self.products.pad_slices(k, &direction[0], size, near_to_far)
        cdef Py_ssize_t slice_bytes = terms.near_rank * kernels.row_bytes

        cdef int n_threads = self.products.threads_for_pass(arranged.n_terms, 2 * terms.near_rank)
        cdef Py_ssize_t chunk
        cdef Team team
        form_team(&team, arranged.n_chunks, n_threads)
        with nogil, parallel(num_threads=team.size):
            chunk = -1
            while claim_task(&team, &chunk):
                self.chunk_scalars[chunk] = kernels.curvature(
                    &terms, arranged.chunk_bounds[chunk], arranged.chunk_bounds[chunk + 1],
                    slices + arranged.chunk_levels[chunk] * slice_bytes,
                )

        memset(&out[0], 0, size * sizeof(double))
        for chunk in range(arranged.n_chunks):
            out[arranged.chunk_levels[chunk]] += self.chunk_scalars[chunk]

        if self.precision == SINGLE and not _are_finite(&out[0], size):
            self.forbid_single()
            return self.curvature(k, direction, out)
        return 0


cdef Py_ssize_t _gram_scratch_size(int max_rank, Py_ssize_t width) noexcept:
    """Return the doubles of workspace that the C++ kernel for Gram blocks needs on each thread.

    This must cover `GramScratch` in ``vector/gram.hpp``. The bounds are generous, so that they hold
    in either precision.
    """
    # The kernel packs the triangle of each term's near and far outer product. It writes whole rows,
    # so it needs `width` more than the pairs, and it rounds up to a cache line of 16 floats.
    # `padded` only rounds up to 8, and the 8 that are added make up the difference.
    cdef Py_ssize_t triangle_size = padded(n_pairs(max_rank) + width + 8)
    # It holds a batch of both triangles: SKTT_GRAM_BATCH terms in floats, or half that in doubles.
    cdef Py_ssize_t batches_size = SKTT_GRAM_BATCH * triangle_size
    # It adds up samples with the same near row in a matrix of shape (width, width), also rounded up
    # to 16 numbers. The two further rows are spare.
    cdef Py_ssize_t summed_term_size = (width + 2) * width + 16
    cdef Py_ssize_t total = padded(batches_size + summed_term_size)
    if max_rank <= SKTT_MAX_SINGLE_RANK:
        total += triangle_size * triangle_size // 2  # The block itself may be summed in floats.
    return total


cdef inline void _add_up_slice(
    const SliceBatch *batch, Py_ssize_t slice_number, const double *chunk_sums, Py_ssize_t n_chunks,
    int width,
) noexcept nogil:
    """Write one slice's results, as the sum over the `n_chunks` chunks that begin `chunk_sums`."""
    cdef int near_rank = batch.terms.near_rank
    cdef int far_rank = batch.terms.far_rank
    cdef double *gradient = batch.gradient + slice_number * batch.slice_size
    cdef Py_ssize_t chunk
    memset(gradient, 0, batch.slice_size * sizeof(double))
    for chunk in range(n_chunks):
        _add_padded_matrix(
            chunk_sums + chunk * batch.chunk_stride, near_rank, far_rank, width,
            batch.is_mirrored, gradient,
        )
    if batch.blocks == NULL:
        return

    cdef int near_pairs = n_pairs(near_rank)
    cdef int far_pairs = n_pairs(far_rank)
    cdef double *block = batch.blocks + slice_number * batch.block_size
    memset(block, 0, batch.block_size * sizeof(double))
    for chunk in range(n_chunks):
        _add_padded_matrix(
            chunk_sums + chunk * batch.chunk_stride + batch.block_offset, near_pairs, far_pairs,
            padded(far_pairs), batch.is_mirrored, block,
        )


cdef inline void _add_padded_matrix(
    const double *matrix, int n_rows, int n_columns, Py_ssize_t stride, bint transpose, double *out
) noexcept nogil:
    """Add `matrix`, whose rows are `stride` apart, or its transpose to the contiguous `out`."""
    cdef Py_ssize_t a, b
    if transpose:
        for a in range(n_rows):
            for b in range(n_columns):
                out[b * n_rows + a] += matrix[a * stride + b]
    else:
        for a in range(n_rows):
            for b in range(n_columns):
                out[a * n_columns + b] += matrix[a * stride + b]


cdef bint _has_finite_sums(const SliceBatch *batch, double loss) noexcept nogil:
    return (
        isfinite(loss)
        and _are_finite(batch.gradient, batch.n_slices * batch.slice_size)
        and _are_finite(batch.blocks, batch.n_slices * batch.block_size)
    )


cdef bint _are_finite(const double *values, Py_ssize_t count) noexcept nogil:
    """Return whether all values are finite. Any infinity or NaN shows in their sum."""
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(count):
        total += values[i]
    return isfinite(total)
