"""Dask arrays and frames as blocks of rows that stay aligned.

Dask optimises each collection by itself, and then runs a source that they share once for each. If
that source draws at random or shuffles, X meets another y. So graphs are taken as they are, and
their blocks are computed together.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

# The tasks of those shuffles whose order of rows changes from run to run.
_SHUFFLES = "diskshuffle", "p2p", "shuffle-barrier"


def is_dask(X: object) -> bool:
    """An xarray object has a graph only if it wraps Dask."""
    if hasattr(X, "coords") and hasattr(X, "dims"):
        return is_dask(getattr(X, "data", None))
    return hasattr(X, "__dask_graph__")


def _unwrapped(X: Any) -> Any:
    return X.data if hasattr(X, "coords") and hasattr(X, "dims") else X


def _is_frame(X: Any) -> bool:
    return hasattr(X, "to_dask_array")


def lazy_column_names(X: Any) -> list[Any] | None:
    if _is_frame(X):
        return list(X.columns)
    names = [] if _unwrapped(X) is X else X[X.dims[1]].values.tolist()
    return names if names and all(isinstance(name, str) for name in names) else None


def chunked_by_rows(X: Any) -> Any:
    X = _unwrapped(X)
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, rows and columns, got {X.ndim}. Reshape it.")
    return X if _is_frame(X) or X.numblocks[1] == 1 else X.rechunk({1: -1})


def _blocks(collection: Any) -> list[Any]:
    if not _is_frame(collection) and max(collection.numblocks[1:], default=1) > 1:
        collection = collection.rechunk(dict.fromkeys(range(1, collection.ndim), -1))
    blocks = collection.to_delayed(optimize_graph=False)
    return blocks if isinstance(blocks, list) else list(blocks.ravel())


def _shuffles(blocks: list[Any]) -> set[str]:
    keys = blocks[0].__dask_graph__() if hasattr(blocks[0], "__dask_graph__") else ()
    names = {str(key[0] if isinstance(key, tuple) else key) for key in keys}
    return {name for name in names if any(each in name.lower() for each in _SHUFFLES)}


def _require_one_order(blocks: dict[str, list[Any]]) -> None:
    first, *others = (_shuffles(each) for each in blocks.values())
    for name, shuffles in zip(list(blocks)[1:], others):
        if shuffles != first:
            raise ValueError(
                f"X and {name} do not come out of the same shuffle, so their rows may be in "
                "different orders. Call persist() on the frame before taking both from it."
            )


def _blocks_like(X: Any, vector: Any, name: str) -> list[Any]:
    import dask.array as da

    is_lazy = is_dask(vector)
    vector = _unwrapped(vector) if is_lazy else da.asanyarray(np.asanyarray(vector))
    lengths = None if _is_frame(X) or np.isnan(X.shape[0]) else X.chunks[0]
    if lengths is None and not is_lazy:
        import dask

        lengths = dask.compute(*map(dask.delayed(len), _blocks(X)), optimize_graph=False)
    if lengths is not None and not (_is_frame(vector) or np.isnan(vector.shape[0])):
        if vector.shape[0] != sum(lengths):
            raise ValueError(
                f"X has {sum(lengths)} rows and {name} has {vector.shape[0]}. Give one per row."
            )
        vector = vector.rechunk((lengths, *vector.shape[1:]))
    blocks = _blocks(vector)
    if len(blocks) != X.npartitions:
        raise ValueError(
            f"The chunks of X and {name} do not match. Take both from one frame, or make both "
            "arrays and call compute_chunk_sizes() on them."
        )
    return blocks


def aligned_blocks(X: Any, y: Any, sample_weight: Any) -> list[tuple[Any, ...]]:
    """Delayed blocks of X, y and the weights. Compute them with ``optimize_graph=False``."""
    X, given = chunked_by_rows(X), {"y": y, "sample_weight": sample_weight}
    blocks = {"X": _blocks(X)} | {
        name: _blocks_like(X, each, name)
        for name, each in given.items()
        if not (each is None or np.isscalar(each))
    }
    _require_one_order(blocks)
    rest = (blocks.get(name, [each] * X.npartitions) for name, each in given.items())
    return list(zip(blocks["X"], *rest))


def _joined(given: Any, blocks: list[Any]) -> Any:
    if _is_frame(given):
        from dask.dataframe.dispatch import concat

        return concat(blocks)
    is_masked = any(map(np.ma.isMaskedArray, blocks))
    joined = np.ma.concatenate(blocks) if is_masked else np.concatenate(blocks)
    return joined if _unwrapped(given) is given else given.copy(data=joined)


def in_memory(X: Any, y: Any = None, sample_weight: Any = None) -> tuple[Any, ...]:
    """Compute those of the three that are lazy, in one evaluation."""
    given = {"X": X, "y": y, "sample_weight": sample_weight}
    by_column = {name: _lazy_columns(each) for name, each in given.items()}
    parts = {
        name if key is None else f"{name}[{key!r}]": each
        for name, columns in by_column.items()
        for key, each in (columns or {None: given[name]}).items()
    }
    if not any(map(is_dask, parts.values())):
        return X, y, sample_weight
    computed = iter(_computed(parts))
    return tuple(
        {key: next(computed) for key in columns} if columns else next(computed)
        for columns in by_column.values()
    )


def _lazy_columns(table: Any) -> dict[Any, Any]:
    """Those of a dict or an xarray Dataset of rows, if one of them is lazy."""
    is_table = isinstance(table, Mapping) and len(getattr(table, "sizes", "1")) == 1
    return dict(table) if is_table and any(map(is_dask, table.values())) else {}


def _computed(given: dict[str, Any]) -> tuple[Any, ...]:
    import dask

    blocks = {name: _blocks(_unwrapped(each)) for name, each in given.items() if is_dask(each)}
    present = [name for name, each in given.items() if not (each is None or np.isscalar(each))]
    _require_one_order({name: blocks.get(name, [None]) for name in present})
    computed = iter(dask.compute(*sum(blocks.values(), []), optimize_graph=False))
    for name, parts in blocks.items():
        given[name] = _joined(given[name], [next(computed) for _ in parts])
    return tuple(given.values())


whole_rows = chunked_by_rows  # SHIM
lazy_names = lazy_column_names  # SHIM
