"""The values and gradients of a *series*: a train of coefficients of basis functions.

Core k has a slice for each basis function f_kj of one column. At a point x the series is

    G_0(x) G_1(x) ... G_(d-1)(x),    where G_k(x) = sum over j of f_kj(x[column k]) core_k[:, j, :].

Its derivative with respect to a column is the same product with the derivatives of that column's
functions. The points are taken in the tiles of ``point_tiles.pxd``. The C++ kernel `contract_core`
multiplies a tile's vectors by one G_k(x).
"""

cimport cython
from cython.parallel cimport parallel, threadid
from libc.string cimport memcpy

from sktt._kernels.basis cimport BasisData, CompiledBasis, evaluate_basis
from sktt._kernels.dispatch cimport (
    SKTT_POINTS_PER_TILE as TILE,
    active_path,
    aligned,
    aligned_zeros,
    padded,
)
from sktt._kernels.point_tiles cimport MIN_CONTRACTION_ROWS, ROWS_PER_STEP, tile_width
from sktt._kernels.team cimport Team, claim_task, form_team, n_pieces, threads_for

import numpy as np

# A thread's workspace is a number of *buffers*, each large enough for any one array on a tile.
cdef enum:
    # The values need the functions, two left products, and the workspace of `contract_core`.
    BUFFERS_FOR_VALUES = 4
    # The gradients need two right products and that workspace, ...
    SHARED_BUFFERS_FOR_GRADIENTS = 3
    # ... and for each core the three of `CoreBuffers`.
    BUFFERS_PER_CORE = 3


cdef enum SeriesOutput:
    VALUES
    GRADIENTS


cdef struct SeriesCore:
    # The column of the points that the core's functions take.
    int column
    const BasisData *basis
    int left_rank
    int right_rank
    # The coefficients, of shape (left rank, size, right rank), and the same with the axes reversed.
    const double *entries
    const double *mirrored


# The points of one tile, within the caller's array. The strides count doubles.
cdef struct PointTile:
    const double *first_point
    Py_ssize_t point_stride
    Py_ssize_t column_stride
    int n_points


# What the way back through the train needs of one core, for the points of a tile.
cdef struct CoreBuffers:
    double *left_product
    double *function_values
    double *function_slopes


@cython.final
cdef class CompiledSeries:
    """A copy of a series, in which core k has the coefficients of ``bases[k]``.

    `cores` have the shape (left rank, size, right rank), and `bases` are `CompiledBasis` objects.
    Core k takes the column ``order[k]`` of the points.
    """

    cdef int d
    cdef SeriesCore *cores
    # The objects that `cores` lies in and points into.
    cdef list owners
    cdef Py_ssize_t n_coefficients
    # The number of doubles in one buffer.
    cdef Py_ssize_t buffer_size

    def __init__(self, cores, bases, order):
        self.d = len(cores)
        is_permutation = sorted(order) == list(range(self.d))
        if self.d == 0 or not is_permutation or cores[self.d - 1].shape[2] != 1:
            raise ValueError("The cores do not form a train over the columns.")

        cdef unsigned char[::1] memory = np.zeros(self.d * sizeof(SeriesCore), np.uint8)
        self.cores = <SeriesCore *>&memory[0]
        self.owners = [memory, list(bases)]

        cdef Py_ssize_t buffer_rows = MIN_CONTRACTION_ROWS
        cdef int previous_rank = 1
        cdef int k
        for k in range(self.d):
            left_rank, size, right_rank = cores[k].shape
            if left_rank != previous_rank or size != bases[k].size or right_rank == 0:
                raise ValueError(f"Core {k} does not match its neighbour or its functions.")
            self.cores[k] = self._copy_core(cores[k], <CompiledBasis?>bases[k], order[k])
            self.n_coefficients += cores[k].size
            buffer_rows = max(buffer_rows, padded(max(size, right_rank)))
            previous_rank = right_rank
        self.buffer_size = buffer_rows * TILE

    cdef SeriesCore _copy_core(self, core, CompiledBasis compiled, int column):
        """Return the struct for a copy of `core`, which lives as long as this object."""
        padding = np.zeros(ROWS_PER_STEP)
        cdef const double[::1] entries = np.concatenate([core, core.T, padding], axis=None)
        self.owners.append(entries)
        cdef Py_ssize_t n_entries = core.size
        return SeriesCore(
            column=column,
            basis=&compiled.basis,
            left_rank=core.shape[0],
            right_rank=core.shape[2],
            entries=&entries[0],
            mirrored=&entries[n_entries],
        )

    def values(self, points, int n_threads):
        """Return one value for each of the `points`, which have the shape (n_points, d)."""
        return self._evaluate(points, VALUES, n_threads)

    def gradients(self, points, int n_threads):
        """Return the derivatives with respect to each column of `points`, in the same shape."""
        return self._evaluate(points, GRADIENTS, n_threads).reshape(-1, self.d)

    cdef _evaluate(self, points, SeriesOutput wanted, int n_threads):
        """Return the values or the gradients at `points` as a flat array, with a task per tile."""
        # For one point, even a call of `aligned` that does nothing would add to the time.
        if points.dtype != float or not points.flags.aligned:
            points = aligned(points)
        cdef const double[:, :] rows = points
        cdef Py_ssize_t n_points = rows.shape[0]
        if rows.shape[1] != self.d:
            raise ValueError(f"Expected {self.d} columns, got {rows.shape[1]}.")

        cdef Py_ssize_t results_per_point, n_buffers
        if wanted == VALUES:
            results_per_point = 1
            n_buffers = BUFFERS_FOR_VALUES
        else:
            results_per_point = self.d
            n_buffers = SHARED_BUFFERS_FOR_GRADIENTS + BUFFERS_PER_CORE * self.d
        result = np.empty(n_points * results_per_point)
        cdef double[::1] out = result

        n_threads = threads_for(0.05 * n_points * self.n_coefficients, n_threads)
        cdef Py_ssize_t scratch_size = n_buffers * self.buffer_size
        cdef double[::1] scratch = aligned_zeros(n_threads * scratch_size)
        cdef Py_ssize_t point_stride = rows.strides[0] // <Py_ssize_t>sizeof(double)
        cdef Py_ssize_t column_stride = rows.strides[1] // <Py_ssize_t>sizeof(double)

        cdef Py_ssize_t task, start
        cdef PointTile tile
        cdef double *own_scratch
        cdef Team team
        form_team(&team, n_pieces(n_points, TILE), n_threads)
        with nogil, parallel(num_threads=team.size):
            own_scratch = &scratch[threadid() * scratch_size]
            task = -1
            while claim_task(&team, &task):
                start = task * TILE
                tile = PointTile(
                    first_point=&rows[start, 0],
                    point_stride=point_stride,
                    column_stride=column_stride,
                    n_points=min(<Py_ssize_t>TILE, n_points - start),
                )
                if wanted == VALUES:
                    self._write_values(&tile, own_scratch, &out[start])
                else:
                    self._write_gradients(&tile, own_scratch, &out[start * self.d])
        return result

    cdef void _write_values(
        self, const PointTile *tile, double *scratch, double *out
    ) noexcept nogil:
        """Write the value at each point of a tile, by multiplying through the cores in turn."""
        cdef double *function_values = scratch
        cdef double *workspace = scratch + self.buffer_size
        cdef double *product = scratch + 2 * self.buffer_size
        cdef double *next_product = scratch + 3 * self.buffer_size
        cdef int width = tile_width(tile.n_points)
        cdef int k
        _set_to_one(product)
        for k in range(self.d):
            _evaluate_functions(&self.cores[k], tile, function_values, NULL)
            _step_right(&self.cores[k], product, function_values, width, next_product, workspace)
            product, next_product = next_product, product
        memcpy(out, product, tile.n_points * sizeof(double))

    cdef void _write_gradients(
        self, const PointTile *tile, double *scratch, double *out
    ) noexcept nogil:
        """Write the gradient at each point of a tile, as a row-major array (n_points, d)."""
        cdef double *workspace = scratch
        cdef double *right_product = scratch + self.buffer_size
        cdef double *next_product = scratch + 2 * self.buffer_size
        cdef int width = tile_width(tile.n_points)
        cdef const SeriesCore *core
        cdef CoreBuffers own
        cdef double *next_left_product
        cdef int k

        # 1. Go right, and keep each core's functions, their slopes, and its left product.
        _set_to_one(self._core_buffers(scratch, 0).left_product)
        for k in range(self.d):
            core = &self.cores[k]
            own = self._core_buffers(scratch, k)
            _evaluate_functions(core, tile, own.function_values, own.function_slopes)
            if k + 1 < self.d:
                next_left_product = self._core_buffers(scratch, k + 1).left_product
                _step_right(
                    core, own.left_product, own.function_values, width, next_left_product, workspace
                )

        # 2. Go left. The derivative for a core's column is ``left @ G'(x) @ right``.
        _set_to_one(right_product)
        for k in range(self.d - 1, -1, -1):
            core = &self.cores[k]
            own = self._core_buffers(scratch, k)
            _step_left(core, right_product, own.function_slopes, width, next_product, workspace)
            _write_dot_products(
                own.left_product, next_product, core.left_rank, tile.n_points,
                out + core.column, self.d,
            )
            if k > 0:
                _step_left(core, right_product, own.function_values, width, next_product, workspace)
                right_product, next_product = next_product, right_product

    cdef inline CoreBuffers _core_buffers(self, double *scratch, int k) noexcept nogil:
        """Return core k's buffers within one thread's workspace for gradients."""
        cdef Py_ssize_t first_buffer = SHARED_BUFFERS_FOR_GRADIENTS + BUFFERS_PER_CORE * k
        cdef double *start = scratch + first_buffer * self.buffer_size
        return CoreBuffers(
            left_product=start,
            function_values=start + self.buffer_size,
            function_slopes=start + 2 * self.buffer_size,
        )


cdef inline void _set_to_one(double *tile_row) noexcept nogil:
    cdef int i
    for i in range(TILE):
        tile_row[i] = 1.0


cdef inline void _evaluate_functions(
    const SeriesCore *core, const PointTile *tile, double *values, double *slopes
) noexcept nogil:
    """Write the core's basis functions at the tile's points, and their slopes unless NULL."""
    cdef const double *numbers = tile.first_point + core.column * tile.column_stride
    evaluate_basis(core.basis, numbers, tile.point_stride, tile.n_points, values, slopes)


cdef inline void _step_right(
    const SeriesCore *core, const double *left, const double *functions, int width, double *out,
    double *workspace,
) noexcept nogil:
    """Write ``left @ G`` for `width` points, where G is the sum of `functions` times slices."""
    active_path().contract_core(
        left, functions, core.entries, core.left_rank, core.basis.size, core.right_rank, width, out,
        workspace,
    )


cdef inline void _step_left(
    const SeriesCore *core, const double *right, const double *functions, int width, double *out,
    double *workspace,
) noexcept nogil:
    """Write ``G @ right`` for `width` points, where G is the sum of `functions` times slices."""
    active_path().contract_core(
        right, functions, core.mirrored, core.right_rank, core.basis.size, core.left_rank, width,
        out, workspace,
    )


cdef inline void _write_dot_products(
    const double *left, const double *right, int rank, int n_points, double *out, Py_ssize_t stride
) noexcept nogil:
    """Write the dot product of point i's two vectors to ``out[i * stride]``, for each point.

    `left` and `right` each have `rank` tile rows.
    """
    cdef double[TILE] sums
    cdef int width = tile_width(n_points)
    cdef int a, i
    for i in range(width):
        sums[i] = 0.0
    for a in range(rank):
        for i in range(width):
            sums[i] += left[a * TILE + i] * right[a * TILE + i]
    for i in range(n_points):
        out[i * stride] = sums[i]
