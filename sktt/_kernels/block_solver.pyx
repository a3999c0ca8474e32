"""The block-Jacobi preconditioner for the conjugate gradients of a Gauss-Newton step.

With the unknowns ordered slice by slice, the blocks on the diagonal of the Gauss-Newton matrix are
the Gram blocks of the slices. The preconditioner leaves out all other blocks, so it can be inverted
by one small Cholesky factor per slice.
"""

cimport cython
from cython.parallel cimport parallel

from sktt._kernels.dispatch cimport VectorPath, active_path, aligned_zeros, n_pairs, padded
from sktt._kernels.objective cimport unpack_gram_block
from sktt._kernels.team cimport Team, claim_task, form_team, threads_for

import numpy as np

# The diagonal of a block is always raised by this fraction, which is a little above round-off.
cdef double FIRST_JITTER = 1e-13
# Where there is still no factor, the fraction is multiplied by this. A preconditioner need not be
# exact, so a few large steps are better than many small ones.
cdef double JITTER_GROWTH = 1000
# Beyond this the diagonal outweighs all else, so a block that still fails cannot be mended.
cdef double MAX_JITTER = 1e4


# The block of one slice.
cdef struct Block:
    int left_rank
    int right_rank
    # The number of the slice's first unknown.
    Py_ssize_t start
    # The packed Gram block. It belongs to the caller, and is only read while the solver is made.
    const double *gram
    # The upper Cholesky factor, a square whose side is ``padded(left_rank * right_rank)``.
    double *factor


@cython.final
cdef class BlockSolver:
    """Multiplies a vector by the inverse of ``blockdiag(Gram blocks) + diag(shift)`` when called.

    `grams` has an array of packed blocks for each core, of shape (size, left pairs, right pairs):
    see ``objective.pyx``. `ranks` has the ranks of the d + 1 bonds. `shift`, which is the damping
    and regularisation of the step, has an entry for each unknown.
    """

    cdef Block *blocks
    cdef Py_ssize_t n_blocks
    cdef Py_ssize_t n_unknowns
    cdef int n_threads
    # The arrays that `blocks` and their factors point into.
    cdef unsigned char[::1] block_memory
    cdef double[::1] factor_memory

    def __init__(self, grams, ranks, const double[::1] shift, int n_threads):
        cdef Py_ssize_t total_factor_size = self._lay_out_blocks(grams, ranks)
        if shift.shape[0] != self.n_unknowns:
            raise ValueError("The blocks do not match their diagonals.")
        self.n_threads = threads_for(4.0 * total_factor_size, n_threads)

        cdef Py_ssize_t j
        cdef Team team
        form_team(&team, self.n_blocks, self.n_threads)
        with nogil, parallel(num_threads=team.size):
            j = -1
            while claim_task(&team, &j):
                _factorise(&self.blocks[j], &shift[self.blocks[j].start])

    cdef Py_ssize_t _lay_out_blocks(self, grams, ranks) except -1:
        """Describe each slice in `blocks`, and return the doubles that all their factors take."""
        cdef const double[:, :, ::1] gram
        cdef int left_rank, right_rank
        cores = list(zip(grams, ranks, ranks[1:]))

        cdef Py_ssize_t total_blocks = 0
        cdef Py_ssize_t total_factor_size = 0
        for core_blocks, left_rank, right_rank in cores:
            total_blocks += len(core_blocks)
            total_factor_size += len(core_blocks) * _factor_size(left_rank, right_rank)
        self.block_memory = np.zeros(total_blocks * sizeof(Block), np.uint8)
        self.blocks = <Block *>&self.block_memory[0]
        self.factor_memory = aligned_zeros(total_factor_size)

        cdef double *factor = &self.factor_memory[0]
        cdef Py_ssize_t j
        for gram, left_rank, right_rank in cores:
            if gram.shape[1] != n_pairs(left_rank) or gram.shape[2] != n_pairs(right_rank):
                raise ValueError("The blocks do not match their ranks.")
            for j in range(gram.shape[0]):
                self.blocks[self.n_blocks] = Block(
                    left_rank=left_rank,
                    right_rank=right_rank,
                    start=self.n_unknowns,
                    gram=&gram[j, 0, 0],
                    factor=factor,
                )
                self.n_blocks += 1
                self.n_unknowns += left_rank * right_rank
                factor += _factor_size(left_rank, right_rank)
        return total_factor_size

    def __call__(self, vector):
        """Return the solution for the right-hand side `vector`, of shape (n_unknowns,)."""
        result = np.array(vector, float)
        cdef double[::1] out = result
        if out.shape[0] != self.n_unknowns:
            raise ValueError("The vector does not match the blocks.")

        cdef const VectorPath *path = active_path()
        cdef const Block *block
        cdef int size
        cdef Py_ssize_t j
        cdef Team team
        form_team(&team, self.n_blocks, self.n_threads)
        with nogil, parallel(num_threads=team.size):
            j = -1
            while claim_task(&team, &j):
                block = &self.blocks[j]
                size = block.left_rank * block.right_rank
                path.solve_lower(block.factor, size, padded(size), &out[block.start])
                path.solve_upper(block.factor, size, padded(size), &out[block.start])
        return result


cdef inline Py_ssize_t _factor_size(int left_rank, int right_rank) noexcept:
    """Return the doubles that the padded factor of a slice with these ranks takes."""
    cdef Py_ssize_t side = padded(left_rank * right_rank)
    return side * side


cdef void _factorise(const Block *block, const double *shift) noexcept nogil:
    """Write the factor of the Gram block plus ``diag(shift)``.

    Where round-off leaves no factor, the diagonal grows until there is one. If there is still none
    beyond MAX_JITTER, the failed factor stays in place, and no error is raised.
    """
    cdef int size = block.left_rank * block.right_rank
    cdef Py_ssize_t stride = padded(size)
    cdef double *matrix = block.factor
    cdef double jitter = FIRST_JITTER
    cdef bint has_failed
    cdef Py_ssize_t i
    while True:
        unpack_gram_block(block.gram, block.left_rank, block.right_rank, matrix, stride)
        for i in range(size):
            matrix[i * stride + i] = (matrix[i * stride + i] + shift[i]) * (1 + jitter)
        has_failed = active_path().cholesky(matrix, size, stride, 0.0)
        if not has_failed or jitter > MAX_JITTER:
            return
        jitter *= JITTER_GROWTH
