"""The compiled loops in which sktt spends its time.

A *kernel* has two layers. The Cython modules in this folder own the memory, cut the work into tasks
and run these on OpenMP's threads. The arithmetic of one task is C++ in ``vector/``, which is
compiled once for each instruction set, and reached through a table of function pointers. A ``.pyx``
has a module's code and its explanation, a ``.pxd`` what other Cython modules may use of it,
including the fields of its classes, and a ``.pyi`` what Python code may use.

Read ``objective.pyx`` first, for what the solvers ask of the samples, and then ``layout.py``, for
how the samples are arranged to answer that quickly.

Fitting a train to samples on a grid
    - ``objective``: the interface, which is the gradient, curvature and Gram block of each slice.
    - ``layout``: head, tail and inner cores, and the order in which each core visits the samples.
    - ``partial_products``: the samples' left and right products, kept between microsteps.
    - ``sample_objective``: the sums of the interface, from those products.
    - ``sweep``, ``microsteps``, ``penalty``: alternating least squares (ALS) and alternating
      directions fitting (ADF), with their regularisation.
    - ``normal_matrix``, ``cholesky``: a Gauss-Newton step by a dense factorisation.
    - ``normal_operator``, ``normal_product``, ``block_solver``: the matrix products and the
      preconditioner for such a step by conjugate gradients.
    - ``evaluation``: the entries of a train.

Functions of continuous columns
    - ``basis``: polynomials, sines and cosines, and piecewise polynomials of one column.
    - ``series``: the values and gradients of a train of their coefficients.
    - ``series_design``: the least-squares equations for those coefficients.
    - ``gaussian_process``: the posterior mean and variance of a Gaussian process.

The Bayesian regressor
    - ``gibbs`` and the ``gibbs_*`` files: one sweep of the Gibbs sampler.
    - ``prefix_tree``: the order in which that sweep visits the samples.
    - ``draws``: the entries of the trains that the sampler has kept.

What they share
    - ``dispatch``: the table of C++ functions for this CPU, and aligned memory.
    - ``vector/``: the C++. Start with ``kernels.h``, which says what each function does.
    - ``team``: the form of every parallel loop. ``threads``: how many threads there may be.
    - ``flat_train``, ``point_tiles.pxd``: the memory layouts of a train and of a tile of points.
    - ``indices``: checking, hashing and sorting indices.
    - ``small_products.pxd``, ``row_major_blas.pxd``: matrix products, without BLAS and with it.
    - ``meson.build``: how all this is compiled. It also generates the module ``shared``.

Conventions
-----------
- A train has d cores. Core k lies between the bonds k and k + 1, so there are d + 1 `ranks`, of
  which the first and the last are 1. The *size* of a core is the number of levels of its mode, and
  its *slice* for level j is a matrix, whose rows and columns are counted by a and b. A sample's
  *left product* at a bond is the product of its slices in all cores to the left, a vector, and its
  *right product* is the same to the right.
- A *microstep* updates one core while the others are fixed, and a *shard* is the samples that one
  process holds. ``doc/glossary.rst`` has the other words that all of sktt uses.
- A *tile* is a piece of the work that is cut to suit the cache or the registers. The tiles of
  ``layout``, ``normal_product``, ``cholesky`` and ``point_tiles.pxd`` are unrelated. A *base
  kernel* or a *covariance kernel* is a covariance, and not a compiled loop.
- Python passes cores in the shape (left rank, size, right rank), and indices as C-contiguous int32.
- Kernels trust their callers, except where a docstring says otherwise. Bounds checks are compiled
  out, and users' input is validated in the layers above.
- No result depends on the number of threads. Wherever a sum is cut into tasks, the cuts depend on
  the sizes alone, and the parts are added in a fixed order. The exception is the round-off of the
  loss at high ranks: see `Objective.slices_per_batch`.
- A parallel loop calls `form_team`, and then `claim_task` on each thread. Within its `parallel`
  block, each thread has its own copy of every variable that is assigned there. `threads_for` turns
  a rough estimate of the loop's work into a number of threads. The factors in these estimates allow
  for how fast each loop is per operation, and need only be right to an order of magnitude.
- `padded(n)` rounds up to a cache line of 8 doubles, which is also the widest vector register.
- All memory comes from NumPy. An object that holds C pointers also holds the arrays behind them.

This folder may import only from ``sktt._utils``.
"""
