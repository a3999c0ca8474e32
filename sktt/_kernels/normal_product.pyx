"""The passes of one product with the Gauss-Newton matrix, in single precision.

``normal_operator.py`` defines the parts, the stages and the merged train, and lays out an array for
them. There are three arrays with that layout, named as in automatic differentiation:

- `entries` holds the train itself.
- `tangents` holds the change of each entry, to first order, if the unknowns change by the vector v.
- `adjoints` holds each entry's component of the result ``J.T @ diag(weights) @ J @ v``.

A product goes forwards through the stages, from the tangents of the unknowns to those of the merged
cores. One pass over the samples turns these into the adjoints of the merged cores. It then goes
backwards through the stages, to the adjoints of the unknowns.

The samples are cut into *tiles*, and the tiles are divided into a few consecutive *portions*. Each
portion is a task for one thread, and sums into its own copy of the merged cores' adjoints. The
number of portions depends only on the sizes, so the result is the same on any number of threads.
"""

cimport cython
from cython.parallel cimport parallel, threadid
from libc.math cimport fabs
from libc.stdint cimport int32_t
from libc.string cimport memset

from sktt._kernels.dispatch cimport (
    MergedTrain,
    MergeStage,
    NormalProductKernels,
    active_path,
    aligned_floats,
    row_kernels,
)
from sktt._kernels.team cimport Team, claim_task, form_team, n_pieces, threads_for

import numpy as np

cdef enum:
    # Partial products that are not kept are computed for this many samples at a time, so that they
    # are still in the cache when they are used.
    SAMPLES_PER_TILE = 256
    # The number of portions is a power of two between these. No more threads than that can work on
    # the samples, but each portion has a sum of its own to clear and add up.
    MIN_PORTIONS = 2
    MAX_PORTIONS = 32
    # The portions are doubled while the pass has over this many multiply-adds per float of these
    # sums, so that the sums stay cheap in comparison.
    MIN_WORK_PER_SUMMED_FLOAT = 128

# A vector is divided by its largest entry, but by no less than this, in case it is zero.
cdef double MIN_SCALE = 1e-300


def float_row_width(int rank):
    """Return the number of floats that a row of this rank is padded to."""
    row_kernels(rank)  # This raises the ValueError for a rank that no kernel is compiled for.
    return active_path().normal_product_kernels(rank).width


@cython.final
cdef class NormalProduct:
    """Multiplies a vector of all unknowns by ``J.T @ diag(weights) @ J`` when called.

    `tables` is a `MergedTrainTables`, and `indices` and `weights` are those of the `MergedSamples`.
    The samples' left and right products are the same for every vector. So they are computed once,
    for as many samples as fit into `max_kept_bytes`.
    """

    cdef const NormalProductKernels *kernels
    # The merged train as the C++ kernels take it. It points into the arrays below.
    cdef MergedTrain train
    cdef int n_parts

    # The attributes of the same names in `MergedTrainTables`.
    cdef const int32_t[::1] ranks
    cdef const Py_ssize_t[::1] merged_offsets
    cdef const Py_ssize_t[::1] transposed_offsets
    cdef const Py_ssize_t[:, ::1] stages
    cdef const Py_ssize_t[::1] stage_starts
    cdef const Py_ssize_t[::1] unknown_positions

    cdef float[::1] entries
    cdef float[::1] tangents
    # This is longer than the other two. The merged cores take the last `merged_size` floats of the
    # layout, and each further portion has another copy of them right behind the one before.
    cdef float[::1] adjoints
    cdef Py_ssize_t merged_size
    cdef int n_portions

    # Of shape (n_samples, n_parts), and of shape (n_samples,) or None.
    cdef const int32_t[:, ::1] indices
    cdef const float[::1] weights

    # A sample's partial products are two rows for each merged group: its products from that group
    # to either end of the train. They take `floats_per_sample` in all.
    cdef Py_ssize_t floats_per_sample
    # Those of the first `n_kept` samples. These are all samples, or else whole tiles of them.
    cdef float[::1] kept_products
    cdef Py_ssize_t n_kept
    # Room for those of one other tile per thread.
    cdef float[::1] tile_products

    # The threads worth using for a pass over the samples, and for one through the stages.
    cdef int n_sample_threads
    cdef int n_stage_threads

    def __init__(self, tables, indices, weights, Py_ssize_t max_kept_bytes, int n_threads):
        self.indices = indices
        self.weights = None if weights is None else weights.astype(np.float32)
        self.n_parts = indices.shape[1]
        self._load_tables(tables)

        # A sample multiplies by about as many rows as there are in one slice of each merged core.
        cdef Py_ssize_t rows_per_sample = int(np.sum(tables.ranks)) + 2
        cdef Py_ssize_t work = len(indices) * rows_per_sample * self.kernels.width
        self.n_sample_threads = threads_for(work, n_threads)
        self.n_stage_threads = threads_for(2.0 * self.merged_size * max(tables.ranks), n_threads)

        self.n_portions = _count_portions(work, self.merged_size)
        self.adjoints = aligned_floats(self.merged_offsets[0] + self.n_portions * self.merged_size)
        self._keep_partial_products(max_kept_bytes)

    cdef _load_tables(self, tables):
        """Take over the layout of `tables`, and fill `entries` from it."""
        # The narrowest rows that hold `width` numbers are those that `tables` was laid out for.
        self.kernels = active_path().normal_product_kernels(tables.width)
        self.ranks = tables.ranks
        self.merged_offsets = tables.merged_offsets
        self.transposed_offsets = tables.transposed_offsets
        self.stages = tables.stages
        self.stage_starts = tables.stage_starts
        self.unknown_positions = tables.unknown_positions
        self.merged_size = self.merged_offsets[self.n_parts] - self.merged_offsets[0]

        self.entries = aligned_floats(tables.size)
        self.tangents = aligned_floats(tables.size)
        tables.write(np.asarray(self.entries))
        self.train = MergedTrain(
            n_inner=self.n_parts - 2,
            ranks=&self.ranks[0],
            offsets=&self.merged_offsets[0],
            transposed_offsets=&self.transposed_offsets[0],
            entries=&self.entries[0],
        )

    cdef _keep_partial_products(self, Py_ssize_t max_kept_bytes):
        """Compute the partial products of as many tiles as fit, and make room for the others."""
        cdef Py_ssize_t n_samples = self.indices.shape[0]
        self.floats_per_sample = 2 * self.train.n_inner * self.kernels.width
        cdef Py_ssize_t floats_per_tile = SAMPLES_PER_TILE * self.floats_per_sample
        cdef Py_ssize_t n_tiles_that_fit = max_kept_bytes // (floats_per_tile * sizeof(float))
        self.n_kept = min(n_samples, n_tiles_that_fit * SAMPLES_PER_TILE)
        self.kept_products = aligned_floats(self.n_kept * self.floats_per_sample)
        if self.n_kept < n_samples:
            self.tile_products = aligned_floats(self.n_sample_threads * floats_per_tile)

        cdef Py_ssize_t tile, start, count
        cdef Team team
        form_team(&team, n_pieces(self.n_kept, SAMPLES_PER_TILE), self.n_sample_threads)
        with nogil, parallel(num_threads=team.size):
            tile = -1
            while claim_task(&team, &tile):
                start = tile * SAMPLES_PER_TILE
                count = min(<Py_ssize_t>SAMPLES_PER_TILE, self.n_kept - start)
                self.kernels.partial_products(
                    &self.train, &self.indices[start, 0], count,
                    &self.kept_products[start * self.floats_per_sample],
                )

    def __call__(self, const double[::1] vector):
        """Return the product with `vector`. Both have the shape (n_unknowns,)."""
        cdef Py_ssize_t n_unknowns = self.unknown_positions.shape[0]
        if vector.shape[0] != n_unknowns:
            raise ValueError("The vector does not match the train.")
        cdef const float *weights = NULL
        if self.weights is not None and self.weights.shape[0] > 0:
            weights = &self.weights[0]
        result = np.empty(n_unknowns)
        cdef double[::1] out = result

        cdef double scale
        cdef Py_ssize_t i, part, portion
        cdef Team team
        with nogil:
            scale = self._set_tangents(&vector[0])

            # 1. Go forwards through the stages of each part.
            form_team(&team, self.n_parts, self.n_stage_threads)
            with parallel(num_threads=team.size):
                part = -1
                while claim_task(&team, &part):
                    self._propagate_tangents(part)

            # 2. Pass over the samples.
            form_team(&team, self.n_portions, self.n_sample_threads)
            with parallel(num_threads=team.size):
                portion = -1
                while claim_task(&team, &portion):
                    self._sum_portion(portion, weights, threadid())

            # 3. Go backwards through the stages of each part.
            form_team(&team, self.n_parts, self.n_stage_threads)
            with parallel(num_threads=team.size):
                part = -1
                while claim_task(&team, &part):
                    self._add_up_portions(part)
                    self._propagate_adjoints(part)

            for i in range(n_unknowns):
                out[i] = scale * self.adjoints[self.unknown_positions[i]]
        return result

    cdef double _set_tangents(self, const double *vector) noexcept nogil:
        """Set the unknowns' tangents to `vector` over its largest entry, and return that scale.

        Steps shrink with the residual, and would otherwise leave the range of single precision.
        """
        cdef Py_ssize_t n_unknowns = self.unknown_positions.shape[0]
        cdef double scale = MIN_SCALE
        cdef Py_ssize_t i
        for i in range(n_unknowns):
            scale = max(scale, fabs(vector[i]))
        cdef double inverse_scale = 1 / scale
        for i in range(n_unknowns):
            self.tangents[self.unknown_positions[i]] = <float>(vector[i] * inverse_scale)
        return scale

    cdef void _propagate_tangents(self, Py_ssize_t part) noexcept nogil:
        """Compute the tangents of a part's merged core from those of its unknowns."""
        cdef Py_ssize_t stage
        for stage in range(self.stage_starts[part], self.stage_starts[part + 1]):
            self.kernels.propagate_tangents(self._stage(stage), &self.entries[0], &self.tangents[0])

    cdef void _sum_portion(
        self, Py_ssize_t portion, const float *weights, int thread
    ) noexcept nogil:
        """Write one portion's copy of the merged cores' adjoints, as the sum over its samples.

        `weights` has those of all samples, or is NULL.
        """
        # Counted from here, the merged cores' usual offsets lead to this portion's copy.
        cdef float *adjoints = &self.adjoints[portion * self.merged_size]
        memset(adjoints + self.merged_offsets[0], 0, self.merged_size * sizeof(float))

        cdef Py_ssize_t n_samples = self.indices.shape[0]
        cdef Py_ssize_t n_tiles = n_pieces(n_samples, SAMPLES_PER_TILE)
        cdef Py_ssize_t first_tile = n_tiles * portion // self.n_portions
        cdef Py_ssize_t end_tile = n_tiles * (portion + 1) // self.n_portions
        cdef Py_ssize_t tile, start, count
        cdef const float *tile_weights = NULL
        cdef float *products
        for tile in range(first_tile, end_tile):
            start = tile * SAMPLES_PER_TILE
            count = min(<Py_ssize_t>SAMPLES_PER_TILE, n_samples - start)
            if weights != NULL:
                tile_weights = weights + start
            if start < self.n_kept:
                products = &self.kept_products[start * self.floats_per_sample]
            else:
                products = &self.tile_products[thread * SAMPLES_PER_TILE * self.floats_per_sample]
                self.kernels.partial_products(&self.train, &self.indices[start, 0], count, products)
            self.kernels.add_normal_product(
                &self.train, &self.indices[start, 0], tile_weights, products, count,
                &self.tangents[0], adjoints,
            )

    cdef void _add_up_portions(self, Py_ssize_t part) noexcept nogil:
        """Add all other portions' adjoints of a part's merged core to those of the first."""
        cdef Py_ssize_t length = self.merged_offsets[part + 1] - self.merged_offsets[part]
        cdef float *total = &self.adjoints[self.merged_offsets[part]]
        cdef const float *copy
        cdef Py_ssize_t portion, i
        for portion in range(1, self.n_portions):
            copy = total + portion * self.merged_size
            for i in range(length):
                total[i] += copy[i]

    cdef void _propagate_adjoints(self, Py_ssize_t part) noexcept nogil:
        """Compute the adjoints of a part's unknowns from those of its merged core.

        Each stage overwrites its results, so only the merged cores' adjoints need to be cleared.
        """
        cdef Py_ssize_t stage
        for stage in range(self.stage_starts[part + 1] - 1, self.stage_starts[part] - 1, -1):
            self.kernels.propagate_adjoints(self._stage(stage), &self.entries[0], &self.adjoints[0])

    cdef inline const MergeStage *_stage(self, Py_ssize_t stage) noexcept nogil:
        """Return a row of `stages` as the C struct, which has the same fields in the same order."""
        return <const MergeStage *>&self.stages[stage, 0]


cdef int _count_portions(Py_ssize_t work, Py_ssize_t merged_size) noexcept:
    """Return as many portions as are cheap to add up after a pass of `work` multiply-adds."""
    cdef int n_portions = MIN_PORTIONS
    while n_portions < MAX_PORTIONS and work > MIN_WORK_PER_SUMMED_FLOAT * n_portions * merged_size:
        n_portions *= 2
    return n_portions
