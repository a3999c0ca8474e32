"""Small tools that many folders need, and that know nothing about tensor trains.

Each file can be read alone. Begin with `typing.py`, whose aliases appear in most signatures of the
package, and read the others when you meet them.

- `linalg.py` solves positive definite systems, by Cholesky factors or by conjugate gradients.
- `memory.py` cuts work into batches, and refuses what cannot fit into memory.
- `quadrature.py` finds the orthonormal polynomials and the Gauss rule of a distribution.
- `random.py` turns the user's ``random_state`` into a generator or a seed.
- `state.py` converts the parts of a fitted model to plain data, for files and pickles.
- `warnings.py` has the categories of warnings, and the one way to issue or to silence them.

This is the lowest layer, and imports nothing else of sktt.
"""
