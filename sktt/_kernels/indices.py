# SHIM: until the compiled module has this name.
# ruff: noqa: F401, I001
from sktt._kernels.rows import hash_rows, sort_by_key, take, tally_levels
from sktt._kernels.rows import narrow as narrow_to_int32
