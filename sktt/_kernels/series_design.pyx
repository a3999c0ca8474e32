"""The least-squares equations for the coefficients of a series, as ``series.pyx`` defines it.

The samples are fixed, so the values of the basis functions at them, the *features*, are given once.
The residuals are ``values - root_weights * series``. The derivative of a weighted sample with
respect to the coefficient (a, j, b) of a core is

    left[a] * feature[j] * right[b],

where `left` and `right` are the sample's left and right product, and `left` includes the root of
its weight. These derivatives form the Jacobian J, which is dense, so BLAS computes ``J.T @ J``.

All arrays over the samples have the shape (n_tiles, n_rows, TILE): see ``point_tiles.pxd``. The
last tile is filled up with samples of weight zero. Core k lies between the bonds k and k + 1.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport parallel, threadid
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dsyrk

from sktt._kernels.dispatch cimport SKTT_POINTS_PER_TILE as TILE, active_path, aligned_zeros
from sktt._kernels.point_tiles cimport MIN_CONTRACTION_ROWS, ROWS_PER_STEP, whole_steps_of_rows
from sktt._kernels.team cimport Team, claim_task, form_team, n_pieces, threads_for

import numpy as np

cdef enum:
    # BLAS gets the Jacobian of this many tiles at a time. With more, it passes over the result less
    # often, but the Jacobian is less likely to be in the cache.
    TILES_PER_PRODUCT = 5
    # A *chunk* of at most this many tiles is one task, with a matrix of its own that is added up
    # afterwards. Longer chunks mean fewer such additions, but also fewer tasks to share.
    MAX_TILES_PER_CHUNK = 40
    # If the work is worth it, the chunks come in multiples of this, to load two threads evenly. It
    # cannot be the number of threads, since the chunks decide the round-off.
    CHUNK_MULTIPLE = 2
    # J gets two more columns. The first is for a constant. The second holds the residuals, so that
    # the same product gives ``J.T @ residuals``.
    EXTRA_COLUMNS = 2


# What one call of `normal_equations` asks for.
cdef struct EquationsRequest:
    # The unknowns are the coefficients of the cores ``range(first, last)``.
    int first
    int last
    # The number of these, plus EXTRA_COLUMNS.
    int n_columns
    const double *values
    Py_ssize_t n_samples


@cython.final
cdef class SeriesDesign:
    """The samples of a series, with the present cores and their left and right products.

    `features` has an array of shape (n_samples, size) for each core, and `root_weights` has the
    square root of each sample's weight. The products are computed on demand, and kept until a core
    that they depend on changes.
    """

    cdef readonly int n_threads
    cdef readonly object root_weights
    cdef int d
    cdef Py_ssize_t n_tiles

    # Core k has `sizes[k]` features, in the tile rows from `feature_offsets[k]` on.
    cdef double[:, :, ::1] features
    cdef Py_ssize_t[::1] sizes
    cdef Py_ssize_t[::1] feature_offsets

    # The shape (left rank, size, right rank) of each core. It is empty until a train is loaded.
    cdef list core_shapes
    cdef Py_ssize_t[::1] ranks
    # Core k begins at `core_offsets[k]` in `entries`, and with its axes reversed in `mirrored`.
    cdef double[::1] entries
    cdef double[::1] mirrored
    cdef Py_ssize_t[::1] core_offsets

    # The products at bond k have `ranks[k]` tile rows, from `bond_offsets[k]` on.
    cdef double[:, :, ::1] left_products
    cdef double[:, :, ::1] right_products
    cdef Py_ssize_t[::1] bond_offsets
    # The left ones are up to date at the bonds up to this one, and the right ones from that one on.
    cdef int last_valid_left
    cdef int first_valid_right

    # The workspace of `contract_core`, with `scratch_size` doubles per thread.
    cdef double[::1] scratch
    cdef Py_ssize_t scratch_size

    def __init__(self, features, root_weights, int n_threads):
        self.n_threads = n_threads
        self.root_weights = root_weights
        self.d = len(features)
        self.core_shapes = []

        self.features = _to_tiles(np.hstack(features))
        self.n_tiles = self.features.shape[0]
        sizes = [core_features.shape[1] for core_features in features]
        self.sizes = np.array(sizes, np.intp)
        self.feature_offsets = _offsets(sizes)
        n_samples = len(features[0])
        if n_samples == 0 or n_samples != len(root_weights):
            raise ValueError("The features do not match the weights.")

        self.scratch_size = max(MIN_CONTRACTION_ROWS, max(sizes)) * TILE
        self.scratch = aligned_zeros(n_threads * self.scratch_size)

    # The present train

    def load(self, cores):
        """Make a copy of `cores`, of shapes (left rank, size, right rank), the present train."""
        core_shapes = [core.shape for core in cores]
        if core_shapes != self.core_shapes:
            self._change_ranks(core_shapes)
        for k, core in enumerate(cores):
            self.set_core(k, core)

    cdef _change_ranks(self, list core_shapes):
        """Check that cores of these shapes form a train over the features, and make room."""
        ranks = [1] + [shape[2] for shape in core_shapes]
        last_rank = ranks[len(core_shapes)]
        expected_shapes = list(zip(ranks, self.sizes, ranks[1:]))
        if len(core_shapes) != self.d or last_rank != 1 or core_shapes != expected_shapes:
            raise ValueError("The cores do not match their neighbours or their functions.")

        # If memory runs out below, the next `load` must not find its shapes and skip this method.
        self.core_shapes = None
        self.ranks = np.array(ranks, np.intp)

        core_sizes = [left_rank * size * right_rank for left_rank, size, right_rank in core_shapes]
        self.core_offsets = _offsets(core_sizes)
        self.entries, self.mirrored = np.zeros((2, self.core_offsets[self.d] + ROWS_PER_STEP))

        self.bond_offsets = _offsets([whole_steps_of_rows(rank) for rank in ranks])
        n_rows = self.bond_offsets[self.d + 1]
        left_products, right_products = np.zeros((2, self.n_tiles, n_rows, TILE))
        # The left products start from the roots of the weights, and the right products from 1.
        left_products[:, :1] = _to_tiles(self.root_weights[:, None])
        right_products[:, self.bond_offsets[self.d]] = 1.0
        self.left_products = left_products
        self.right_products = right_products
        self.core_shapes = core_shapes

    def set_core(self, int k, const double[:, :, :] core):
        """Replace core k by one of the same shape."""
        cdef Py_ssize_t left_rank = core.shape[0]
        cdef Py_ssize_t size = core.shape[1]
        cdef Py_ssize_t right_rank = core.shape[2]
        if not 0 <= k < self.d or (left_rank, size, right_rank) != self.core_shapes[k]:
            raise ValueError(f"Core {k} cannot change its shape.")

        cdef Py_ssize_t start = self.core_offsets[k]
        cdef Py_ssize_t a, j, b
        for a in range(left_rank):
            for j in range(size):
                for b in range(right_rank):
                    self.entries[start + (a * size + j) * right_rank + b] = core[a, j, b]
                    self.mirrored[start + (b * size + j) * left_rank + a] = core[a, j, b]
        self.last_valid_left = min(self.last_valid_left, k)
        self.first_valid_right = max(self.first_valid_right, k + 1)

    def fitted(self):
        """Return ``root_weights * series`` at the samples, which is their last left product."""
        self._update_products(self.d, self.d)
        by_tile = np.asarray(self.left_products)[:, self.bond_offsets[self.d]]
        return by_tile.flatten()[:len(self.root_weights)]

    # Left and right products

    cdef _update_products(self, int last_left, int first_right):
        """Update the left products up to bond `last_left`, and the right from `first_right` on."""
        if not self.core_shapes:
            raise ValueError("No train has been loaded.")
        last_left = max(last_left, self.last_valid_left)
        first_right = min(first_right, self.first_valid_right)

        cdef Py_ssize_t work_per_sample = (
            self._count_coefficients(self.last_valid_left, last_left)
            + self._count_coefficients(first_right, self.first_valid_right)
        )
        cdef double work = 0.5 * work_per_sample * self.n_tiles * TILE
        cdef Py_ssize_t tile
        cdef Team team
        form_team(&team, self.n_tiles, threads_for(work, self.n_threads))
        with nogil, parallel(num_threads=team.size):
            tile = -1
            while claim_task(&team, &tile):
                self._update_tile(tile, last_left, first_right, threadid())
        self.last_valid_left = last_left
        self.first_valid_right = first_right

    cdef void _update_tile(
        self, Py_ssize_t tile, int last_left, int first_right, int thread
    ) noexcept nogil:
        """Do the work of `_update_products` for the samples of one tile."""
        cdef double *scratch = &self.scratch[thread * self.scratch_size]
        cdef int k
        for k in range(self.last_valid_left, last_left):
            active_path().contract_core(
                &self.left_products[tile, self.bond_offsets[k], 0],
                &self.features[tile, self.feature_offsets[k], 0],
                &self.entries[self.core_offsets[k]],
                self.ranks[k], self.sizes[k], self.ranks[k + 1], TILE,
                &self.left_products[tile, self.bond_offsets[k + 1], 0],
                scratch,
            )
        for k in range(self.first_valid_right - 1, first_right - 1, -1):
            active_path().contract_core(
                &self.right_products[tile, self.bond_offsets[k + 1], 0],
                &self.features[tile, self.feature_offsets[k], 0],
                &self.mirrored[self.core_offsets[k]],
                self.ranks[k + 1], self.sizes[k], self.ranks[k], TILE,
                &self.right_products[tile, self.bond_offsets[k], 0],
                scratch,
            )

    cdef inline Py_ssize_t _count_coefficients(self, int first, int last) noexcept nogil:
        """Return the number of coefficients in the cores ``range(first, last)``."""
        return self.core_offsets[last] - self.core_offsets[first]

    # The normal equations

    def normal_equations(self, int first, int last, const double[::1] values):
        """Return the upper triangle of ``J.T @ J``, and ``J.T @ (values - fitted())``.

        J has a column for each coefficient of the cores ``range(first, last)``, in the order of
        ``core.ravel()``, and a last column for a constant that is added to the series. `values` has
        the shape (n_samples,), and has been multiplied by `root_weights`.
        """
        if not 0 <= first < last <= self.d or len(values) != len(self.root_weights):
            raise ValueError("The cores or the values do not match the design.")
        self._update_products(last - 1, first + 1)

        cdef EquationsRequest request = EquationsRequest(
            first=first,
            last=last,
            n_columns=self._count_coefficients(first, last) + EXTRA_COLUMNS,
            values=&values[0],
            n_samples=values.shape[0],
        )
        product = self._sum_chunks(&request)
        residual_column = request.n_columns - 1
        matrix = product[:residual_column, :residual_column]
        gradient = product[:residual_column, residual_column].copy()
        return matrix, gradient

    cdef _sum_chunks(self, const EquationsRequest *request):
        """Return the upper triangle of ``J.T @ J``, where J includes the extra columns.

        A matrix for every chunk could take too much memory, so the chunks are summed in rounds of
        one per thread. They are added in their own order, whatever the number of threads.
        """
        cdef Py_ssize_t n_columns = request.n_columns
        cdef Py_ssize_t n_chunks = self._count_chunks(n_columns)
        cdef Py_ssize_t per_round = min(<Py_ssize_t>self.n_threads, n_chunks)
        cdef double[:, ::1] jacobians = np.empty((per_round, n_columns * TILES_PER_PRODUCT * TILE))
        chunk_products = np.zeros((per_round, n_columns, n_columns))
        cdef double[:, :, ::1] out = chunk_products

        total = None
        cdef Py_ssize_t first_chunk, count, slot, chunk, first_tile, end_tile
        cdef Team team
        for first_chunk in range(0, n_chunks, per_round):
            PyErr_CheckSignals()
            count = min(per_round, n_chunks - first_chunk)
            form_team(&team, count, count)
            with nogil, parallel(num_threads=team.size):
                slot = -1
                while claim_task(&team, &slot):
                    chunk = first_chunk + slot
                    first_tile = self.n_tiles * chunk // n_chunks
                    end_tile = self.n_tiles * (chunk + 1) // n_chunks
                    self._sum_tiles(
                        request, first_tile, end_tile, &jacobians[slot, 0], &out[slot, 0, 0]
                    )
            for chunk_product in chunk_products[:count]:
                if total is None:
                    total = chunk_product.copy()
                else:
                    total += chunk_product
        return total

    cdef Py_ssize_t _count_chunks(self, Py_ssize_t n_columns) noexcept:
        """Return into how many chunks to cut the tiles. This depends on the sizes alone."""
        cdef double work = <double>self.n_tiles * n_columns * n_columns
        # This is CHUNK_MULTIPLE if the work is worth that many threads, and otherwise less.
        cdef Py_ssize_t multiple = threads_for(work, CHUNK_MULTIPLE)
        cdef Py_ssize_t n_chunks = multiple * n_pieces(self.n_tiles, multiple * MAX_TILES_PER_CHUNK)
        return min(n_chunks, self.n_tiles)

    cdef void _sum_tiles(
        self, const EquationsRequest *request, Py_ssize_t first_tile, Py_ssize_t end_tile,
        double *jacobian, double *out,
    ) noexcept nogil:
        """Write the upper triangle of ``J.T @ J`` for the tiles ``range(first_tile, end_tile)``.

        `jacobian` is workspace for the J of TILES_PER_PRODUCT tiles, stored column by column.
        """
        cdef int n_columns = request.n_columns
        cdef double one = 1.0
        # The first product overwrites `out`, and the later ones add to it.
        cdef double weight_of_out = 0.0
        cdef Py_ssize_t tile = first_tile
        cdef Py_ssize_t n_tiles, i
        cdef int n_rows
        while tile < end_tile:
            n_tiles = min(<Py_ssize_t>TILES_PER_PRODUCT, end_tile - tile)
            n_rows = n_tiles * TILE
            for i in range(n_tiles):
                self._write_derivatives(request, tile + i, jacobian + i * TILE, n_rows)
                self._write_extra_columns(request, tile + i, jacobian + i * TILE, n_rows)
            # What BLAS calls the lower triangle is the upper one of a row-major matrix.
            dsyrk(
                "L", "T", &n_columns, &n_rows, &one, jacobian, &n_rows,
                &weight_of_out, out, &n_columns,
            )
            weight_of_out = 1.0
            tile += n_tiles

    cdef void _write_derivatives(
        self, const EquationsRequest *request, Py_ssize_t tile, double *jacobian, Py_ssize_t stride
    ) noexcept nogil:
        """Write a tile's part of each coefficient's column of J. The columns are `stride` apart."""
        cdef double[TILE] left_times_feature
        cdef const double *left
        cdef const double *feature
        cdef const double *right
        cdef double *column = jacobian
        cdef Py_ssize_t k, a, j, b, i
        for k in range(request.first, request.last):
            for a in range(self.ranks[k]):
                left = &self.left_products[tile, self.bond_offsets[k] + a, 0]
                for j in range(self.sizes[k]):
                    feature = &self.features[tile, self.feature_offsets[k] + j, 0]
                    for i in range(TILE):
                        left_times_feature[i] = left[i] * feature[i]
                    for b in range(self.ranks[k + 1]):
                        right = &self.right_products[tile, self.bond_offsets[k + 1] + b, 0]
                        for i in range(TILE):
                            column[i] = left_times_feature[i] * right[i]
                        column += stride

    cdef void _write_extra_columns(
        self, const EquationsRequest *request, Py_ssize_t tile, double *jacobian, Py_ssize_t stride
    ) noexcept nogil:
        """Write a tile's part of the last two columns of J, after `_write_derivatives`."""
        cdef double[TILE] residuals
        cdef Py_ssize_t i, sample
        for i in range(TILE):
            sample = tile * TILE + i
            residuals[i] = request.values[sample] if sample < request.n_samples else 0.0

        # The series is linear in each core, so it is the first core's columns times that core.
        cdef const double *coefficients = &self.entries[self.core_offsets[request.first]]
        cdef double coefficient
        cdef Py_ssize_t column
        for column in range(self._count_coefficients(request.first, request.first + 1)):
            coefficient = coefficients[column]
            for i in range(TILE):
                residuals[i] -= coefficient * jacobian[column * stride + i]

        # The derivative for the constant is the root of the weight, as is the first left product.
        cdef const double *root_weights = &self.left_products[tile, 0, 0]
        cdef double *constant_column = jacobian + (request.n_columns - EXTRA_COLUMNS) * stride
        memcpy(constant_column, root_weights, TILE * sizeof(double))
        memcpy(constant_column + stride, residuals, TILE * sizeof(double))


cdef double[:, :, ::1] _to_tiles(table):
    """Turn (n_samples, n_columns) into (n_tiles, n_columns, TILE), with zeros after the samples."""
    n_samples, n_columns = table.shape
    n_tiles = n_pieces(n_samples, TILE)
    filled_up = np.zeros((n_tiles * TILE, n_columns))
    filled_up[:n_samples] = table
    return np.ascontiguousarray(filled_up.reshape(n_tiles, TILE, n_columns).transpose(0, 2, 1))


cdef Py_ssize_t[::1] _offsets(lengths):
    """Return where stretches of these lengths begin if laid end to end, and where the last ends."""
    return np.cumsum([0, *lengths], dtype=np.intp)
