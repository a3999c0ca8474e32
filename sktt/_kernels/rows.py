# SHIM
# ruff: noqa: F401, I001
from sktt._kernels.indices import hash_rows, sort_by_key, take, tally_levels
from sktt._kernels.indices import narrow_to_int32 as narrow
