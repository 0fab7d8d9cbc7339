"""Cutting a column of keys into batches that are bounded in bytes as well as in rows."""

import itertools
import operator

import numpy as np

from .._base.types import ArrowArray, Column, Host
from .columns import Parts, is_arrow

_STEP = 2**10  # rows that are sized together


def cut_evenly(count: int, rows: int) -> list[slice]:
    """Batches of `rows`, and a last one of the rest."""
    return [slice(start, min(start + rows, count)) for start in range(0, count, rows)]


def cut_by_size(column: Column, rows: int, size: int) -> list[slice]:
    """Batches of at most `rows`, for which encoding copies little more than `size` bytes."""
    count, step = len(column), min(rows, _STEP)
    if count <= step or _is_read_in_place(column):
        return cut_evenly(count, rows)
    starts, taken = [0], 0
    for start in range(0, count, step):
        more = _bytes_in(column[start : start + step])
        if start > starts[-1] and (taken + more > size or start + step - starts[-1] > rows):
            starts.append(start)
            taken = 0
        taken += more
    return [slice(*pair) for pair in itertools.pairwise([*starts, count])]


def _is_read_in_place(column: Column) -> bool:
    """Whether it is strings that are laid out as encoding would lay them out, or numbers."""
    if is_arrow(column):
        plain = str(column.type).removeprefix("large_") in ("string", "binary")
        return plain and getattr(column, "num_chunks", 1) == 1
    return hasattr(column, "offsets") or getattr(column, "dtype", np.dtype("O")).kind in "iu"


def string_lengths(array: ArrowArray) -> Host:
    """The bytes of each string of an Arrow array, without decoding it. Other types count as 8."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = str(array.type)
    if pa.types.is_dictionary(array.type) and len(array.dictionary):
        known = string_lengths(array.dictionary)
        return np.asarray(
            known.take(array.indices.fill_null(0).to_numpy().astype(int), mode="clip")
        )
    if kind in ("string_view", "binary_view") and len(array):  # each view begins with its length
        views = np.frombuffer(array.buffers()[1], np.int32, 4 * (array.offset + len(array)))
        return np.clip(views[4 * array.offset :: 4], 0, 2**24).astype(np.int64)
    if kind.removeprefix("large_") in ("string", "binary"):
        lengths = pc.binary_length(array)
        return np.asarray(
            (lengths.fill_null(0) if array.null_count else lengths).to_numpy(), np.int64
        )
    return np.full(len(array), 8)


def _bytes_in(part: Column) -> int:
    """About what encoding takes: the keys' bytes, and for Python's objects a copy of each."""
    if isinstance(part, Parts):
        return sum(map(_bytes_in, part.columns))
    if is_arrow(part):
        return int(sum(string_lengths(chunk).sum() for chunk in getattr(part, "chunks", [part])))
    if not isinstance(part, list) and part.dtype.kind not in "OT":
        return int(part.nbytes)
    items = itertools.chain.from_iterable(part) if type(part[0]) is tuple else part
    try:
        return sum(map(operator.length_hint, items)) + 64 * len(part)
    except TypeError:  # encoding will name the key
        return 0
