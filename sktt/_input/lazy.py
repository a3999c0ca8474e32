"""Read Dask arrays and frames so that the rows of X, y and the weights stay aligned.

Dask optimises each collection by itself, and then runs a source that they share once for each. If
that source draws at random or shuffles, X meets another y. So the task graphs are taken as they
are, without optimisation, and the blocks of all collections are computed together.

A *block* is a Dask ``Delayed`` object that stands for some whole rows of a collection. `in_memory`
computes all blocks and joins them. `aligned_blocks` leaves them lazy, for a distributed fit.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from sktt._input.libraries import is_xarray

# A task whose name contains one of these belongs to a shuffle whose order of rows changes from run
# to run.
_UNSTABLE_SHUFFLES = ("diskshuffle", "p2p", "shuffle-barrier")


def is_dask(X: object) -> bool:
    """Return whether X is a Dask collection, or an xarray DataArray that wraps one."""
    if is_xarray(X):  # It has the method below even if its values are in memory.
        return is_dask(getattr(X, "data", None))
    return hasattr(X, "__dask_graph__")


def lazy_column_names(X: Any) -> list[Any] | None:
    """Return the names of the columns of a lazy table, or None, without computing it.

    A DataArray has names if the coordinates of its second dimension are strings.
    """
    if _is_frame(X):
        return list(X.columns)
    if not is_xarray(X):
        return None
    names = X[X.dims[1]].values.tolist()
    if names and all(isinstance(name, str) for name in names):
        return names
    return None


def chunked_by_rows(X: Any) -> Any:
    """Return a lazy table as a Dask frame or matrix in which each chunk holds whole rows."""
    X = _without_xarray(X)
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, rows and columns, got {X.ndim}. Reshape it.")
    if _is_frame(X) or X.numblocks[1] == 1:
        return X
    return X.rechunk({1: -1})


def aligned_blocks(X: Any, y: Any, sample_weight: Any) -> list[tuple[Any, ...]]:
    """Return a tuple (X, y, weights) of blocks for each chunk of the rows of a lazy X.

    `y` and `sample_weight` may be lazy or in memory. If one is None or a scalar, each tuple holds
    it as it is. The blocks must be computed with ``optimize_graph=False``.
    """
    X = chunked_by_rows(X)
    blocks = {"X": _row_blocks(X)}
    for name, values in (("y", y), ("sample_weight", sample_weight)):
        if _has_rows(values):
            blocks[name] = _blocks_aligned_with(X, values, name)
    _require_same_shuffles({name: _shuffle_tasks(blocks[name]) for name in blocks})

    y_blocks = blocks.get("y", [y] * X.npartitions)
    weight_blocks = blocks.get("sample_weight", [sample_weight] * X.npartitions)
    return list(zip(blocks["X"], y_blocks, weight_blocks))


def in_memory(X: Any, y: Any = None, sample_weight: Any = None) -> tuple[Any, ...]:
    """Return all three arguments, with the lazy ones computed in a single evaluation.

    A dict or xarray Dataset that has a lazy column comes back as a dict of columns.
    """
    arguments = {"X": X, "y": y, "sample_weight": sample_weight}
    tables = [name for name, argument in arguments.items() if _has_lazy_columns(argument)]
    if not (tables or is_dask(X) or is_dask(y) or is_dask(sample_weight)):
        return X, y, sample_weight

    # Each column of those tables is a collection of its own, with a name such as X['width'].
    collections = {}
    for name, argument in arguments.items():
        if name in tables:
            for key, column in argument.items():
                collections[f"{name}[{key!r}]"] = column
        else:
            collections[name] = argument
    computed = _compute_together(collections)
    for name in tables:
        computed[name] = {key: computed[f"{name}[{key!r}]"] for key in arguments[name]}
    return computed["X"], computed["y"], computed["sample_weight"]


def _without_xarray(X: Any) -> Any:
    """Return the array that a DataArray wraps, and anything else as it is."""
    return X.data if is_xarray(X) else X


def _is_frame(collection: Any) -> bool:
    """Tell a Dask DataFrame or Series from a Dask array."""
    return hasattr(collection, "to_dask_array")


def _has_rows(argument: Any) -> bool:
    """Return False for None and for a scalar, such as one weight that applies to all rows."""
    return not (argument is None or np.isscalar(argument))


def _has_known_chunks(collection: Any) -> bool:
    """Return whether the number of rows in each chunk is known without computing anything."""
    return not (_is_frame(collection) or np.isnan(collection.shape[0]))


def _has_lazy_columns(table: Any) -> bool:
    """Return whether this is a dict, or a Dataset with one dimension, that has a lazy column."""
    if not isinstance(table, Mapping):
        return False
    if hasattr(table, "sizes") and len(table.sizes) != 1:
        return False
    return any(map(is_dask, table.values()))


def _row_blocks(collection: Any) -> list[Any]:
    """Split a Dask frame or array into blocks of whole rows, leaving its graph unoptimised."""
    if _is_frame(collection):
        return collection.to_delayed(optimize_graph=False)
    if any(n_chunks > 1 for n_chunks in collection.numblocks[1:]):
        one_chunk_per_axis = {axis: -1 for axis in range(1, collection.ndim)}
        collection = collection.rechunk(one_chunk_per_axis)
    return list(collection.to_delayed(optimize_graph=False).ravel())


def _blocks_aligned_with(X: Any, values: Any, name: str) -> list[Any]:
    """Split y or the weights into blocks that hold the same rows as the blocks of X.

    If `values` is lazy and the lengths of either side's chunks are unknown, only the numbers of
    chunks are compared. `name` is what an error calls `values`.
    """
    import dask
    import dask.array as da

    is_lazy = is_dask(values)
    values = _without_xarray(values) if is_lazy else da.asanyarray(np.asanyarray(values))

    chunk_lengths = None
    if _has_known_chunks(X):
        chunk_lengths = X.chunks[0]
    elif not is_lazy:
        # Values in memory have no chunks of their own, so the rows of X have to be counted.
        lazy_lengths = [dask.delayed(len)(block) for block in _row_blocks(X)]
        chunk_lengths = dask.compute(*lazy_lengths, optimize_graph=False)

    if chunk_lengths is not None and _has_known_chunks(values):
        n_rows = sum(chunk_lengths)
        if values.shape[0] != n_rows:
            raise ValueError(
                f"X has {n_rows} rows and {name} has {values.shape[0]}. Give one per row."
            )
        values = values.rechunk((chunk_lengths, *values.shape[1:]))

    blocks = _row_blocks(values)
    if len(blocks) != X.npartitions:
        raise ValueError(
            f"The chunks of X and {name} do not match. Take both from one frame, or make both "
            "arrays and call compute_chunk_sizes() on them."
        )
    return blocks


def _shuffle_tasks(blocks: list[Any]) -> set[str]:
    """Return the names of the tasks in the graph of these blocks that shuffle rows unrepeatably."""
    shuffles = set()
    for key in blocks[0].__dask_graph__():
        task = str(key[0] if isinstance(key, tuple) else key)
        if any(marker in task.lower() for marker in _UNSTABLE_SHUFFLES):
            shuffles.add(task)
    return shuffles


def _require_same_shuffles(shuffles: dict[str, set[str]]) -> None:
    """Raise unless all collections have passed through the same shuffles as the first, which is X.

    `shuffles` holds the `_shuffle_tasks` of each collection, by the name that an error calls it.
    """
    first, *others = shuffles
    for name in others:
        if shuffles[name] != shuffles[first]:
            raise ValueError(
                f"X and {name} do not come out of the same shuffle, so their rows may be in "
                "different orders. Call persist() on the frame before taking both from it."
            )


def _compute_together(collections: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of the dict in which the lazy values are computed, all in one evaluation."""
    import dask

    blocks = {}
    shuffles = {}
    for name, collection in collections.items():
        if is_dask(collection):
            blocks[name] = _row_blocks(_without_xarray(collection))
            shuffles[name] = _shuffle_tasks(blocks[name])
        elif _has_rows(collection):
            shuffles[name] = set()  # Rows in memory cannot follow the shuffle of another argument.
    _require_same_shuffles(shuffles)

    all_blocks = chain.from_iterable(blocks.values())
    all_chunks = dask.compute(*all_blocks, optimize_graph=False)

    computed = dict(collections)
    start = 0
    for name in blocks:
        stop = start + len(blocks[name])
        computed[name] = _join_chunks(collections[name], list(all_chunks[start:stop]))
        start = stop
    return computed


def _join_chunks(collection: Any, chunks: list[Any]) -> Any:
    """Join the computed blocks of a lazy `collection` into its counterpart in memory."""
    if _is_frame(collection):
        from dask.dataframe.dispatch import concat

        return concat(chunks)
    is_masked = any(np.ma.isMaskedArray(chunk) for chunk in chunks)
    array = np.ma.concatenate(chunks) if is_masked else np.concatenate(chunks)
    return collection.copy(data=array) if is_xarray(collection) else array
