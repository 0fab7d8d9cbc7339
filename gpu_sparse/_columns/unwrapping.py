"""The arrays inside pandas, Polars and Arrow containers, in the forms that native code reads."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np


def unwrapped(data: Any, most_rows: int) -> object:
    """A column as a NumPy or Arrow array, and a frame as a tuple of those or a record batch.

    Anything else stays as it is, and so does anything that has more than `most_rows` rows.
    """
    if type(data) is tuple:
        return tuple(unwrapped(part, most_rows) for part in data)
    kind: type = type(data)
    unwrap = _unwrapper(kind)
    return unwrap(data) if unwrap and 0 < len(data) <= most_rows else data


def is_frame(data: object) -> bool:
    """Whether this is a frame that `unwrapped` knows."""
    kind: type = type(data)
    return _unwrapper(kind) in (_pandas_frame, _polars_frame, _arrow_table)


def _pandas_column(column: Any) -> object:
    if isinstance(column.dtype, np.dtype):
        return column.values
    values = column.array
    if not hasattr(values, "__arrow_array__"):
        return column
    array = values.__arrow_array__()
    return _chunks(array) if hasattr(array, "num_chunks") else array


def _pandas_frame(frame: Any) -> object:
    return tuple(_pandas_column(column) for _, column in frame.items())


def _polars_column(column: Any) -> object:
    known = column.dtype.is_numeric() or str(column.dtype) in ("String", "Binary")
    return column.to_arrow() if known and "128" not in str(column.dtype) else column


def _polars_frame(frame: Any) -> object:
    return tuple(map(_polars_column, frame.get_columns()))


def _chunks(array: Any) -> object:
    return array.chunk(0) if array.num_chunks == 1 else array


def _arrow_table(table: Any) -> object:
    return tuple(map(_chunks, table.columns))


#: By the package and the name of a container's class.
_UNWRAPPERS = {
    ("pandas", "Series"): _pandas_column,
    ("pandas", "DataFrame"): _pandas_frame,
    ("polars", "Series"): _polars_column,
    ("polars", "DataFrame"): _polars_frame,
    ("pyarrow", "ChunkedArray"): _chunks,
    ("pyarrow", "Table"): _arrow_table,
}


@functools.lru_cache(maxsize=256)
def _unwrapper(kind: type) -> Callable[[Any], object] | None:
    return _UNWRAPPERS.get((kind.__module__.partition(".")[0], kind.__name__))
