"""Whatever holds a batch of keys or values, brought to one of four sliceable forms.

A column is a list, a one-dimensional NumPy or CuPy array, or an Arrow array of strings. Nothing
here changes an element's type, so a large integer never passes through a float.
"""

import contextlib
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .._base.messages import Message, MessageError, Text
from .._base.types import Array, ArrayModule, ArrowArray, Column
from .device_text import (
    CUDA_MEMORY,
    DeviceText,
    from_cudf,
    import_text,
    is_arrow_on_device,
    require_cupy,
)


class BadItem(MessageError):
    """An error about one element of a batch, which knows its position (None if it is alone)."""

    def __init__(self, problem: Text, position: int | None) -> None:
        super().__init__(problem, position)
        self.problem = problem
        self.position = position

    @property
    def message(self) -> Message:
        place = "" if self.position is None else f" (at position {self.position})"
        return Message() + self.problem + place


class BadValue(BadItem, ValueError):
    """An element that the sketch cannot take."""


class KeyTooLong(BadValue):
    """A key of more bytes than the plan's `key_bytes`."""


class BadType(BadItem, TypeError):
    """An element of the wrong type."""


class TooLarge(BadItem, OverflowError, ValueError):
    """A number beyond what the sketch's dtype holds."""


class Parts:
    """Columns of one length, sliced together."""

    def __init__(self, columns: list[Column]) -> None:
        self.columns = columns

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, rows: slice) -> "Parts":
        return Parts([column[rows] for column in self.columns])


@contextlib.contextmanager
def counting_from(start: int) -> Iterator[None]:
    """Report a bad element's position in the whole column, not in its slice."""
    try:
        yield
    except BadItem as error:
        raise type(error)(error.problem, (error.position or 0) + start) from None


def is_device(array: object) -> bool:
    """Whether this is a CuPy array. Never imports CuPy."""
    return isinstance(array, getattr(sys.modules.get("cupy"), "ndarray", ()))


def is_arrow(array: object) -> bool:
    """Whether this is an Arrow array. Never imports pyarrow."""
    arrow = sys.modules.get("pyarrow")  # which another thread may be half way through importing
    return isinstance(array, (getattr(arrow, "Array", ()), getattr(arrow, "ChunkedArray", ())))


def namespace(array: object) -> ArrayModule:
    """NumPy or CuPy, whichever owns the array."""
    return sys.modules["cupy"] if is_device(array) else np


def on_host(column: Column) -> Column:
    """A column that may be on a GPU, as one that is not."""
    return column.get() if is_device(column) else column


def first_true(mask: Array) -> int:
    """The position of the first true element."""
    return int(mask.argmax())


def as_column(data: Any, name: str, flatten: bool = False) -> tuple[Column, bool]:
    """`data` as a column, and whether it was a single item.

    Arrays are not copied, unless one must be to `flatten` it in C order.
    """
    if isinstance(data, list):
        if flatten and data and isinstance(data[0], list | tuple | np.ndarray):
            return np.array(data, object).reshape(-1), False
        return data, False
    if isinstance(data, str | bytes | bytearray | int | float):
        return [data], True
    if isinstance(data, Mapping):
        raise TypeError(f"{name} cannot be a mapping; pass its keys and its values separately")
    array = _as_array(data, name)
    if array is None:
        return (list(data), False) if isinstance(data, Iterable) else ([data], True)
    if isinstance(array, list) or is_arrow(array):
        return array, False
    if array.dtype.kind in "mM":
        raise _times(name, array.dtype)
    if array.ndim > 1 and not flatten:
        raise ValueError(f"{name} must be one-dimensional, got shape {tuple(array.shape)}")
    return array.reshape(-1), array.ndim == 0


def _times(name: str, kind: object) -> BadType:
    return BadType(
        f"{name} cannot be times ({kind}); turn them into numbers, in a unit of your choice", None
    )


def _no_number(name: str, kind: str) -> BadType:
    return BadType(f"{name} cannot be pandas {kind}s; turn them into text with astype(str)", None)


def _as_array(data: Any, name: str) -> Column | None:
    if (
        hasattr(type(data), "__dask_graph__")
        and hasattr(type(data), "npartitions")
        and not hasattr(data, "chunks")
    ):
        raise TypeError(
            f"{name} cannot be a Dask {type(data).__name__}; use gpu_sparse.distributed.measure, "
            "or compute() it first"
        )
    if isinstance(data, np.ma.MaskedArray) and np.ma.getmaskarray(data).any():
        raise BadValue(f"{name} has a masked entry", first_true(np.ma.getmaskarray(data)))
    if isinstance(data, np.ndarray | np.generic):
        return np.asarray(data)
    if is_device(data):
        return data
    if is_arrow_on_device(data := from_cudf(data)):
        data = import_text(data, name)
        data = data.to_arrow() if isinstance(data, DeviceText) else data
    if is_arrow(data):
        return _from_arrow(data, name)
    if hasattr(data, "columns"):
        raise TypeError(f"{name} must be one column, not a table; select the column first")
    if hasattr(data, "__dlpack_device__"):
        if getattr(data, "requires_grad", False):
            data = data.detach()
        if hasattr(data, "resolve_neg"):  # PyTorch keeps a sign aside, and DLPack drops it
            data = data.resolve_neg()
        if str(getattr(data, "dtype", "")) == "torch.bfloat16":  # which NumPy lacks
            data = data.float()
        xp = require_cupy() if data.__dlpack_device__()[0] in CUDA_MEMORY else np
        try:
            return xp.from_dlpack(data)
        except (BufferError, RuntimeError) as error:  # an unknown type, or another vendor's device
            raise TypeError(f"{name} cannot be read through DLPack: {error}") from None
    if hasattr(data, "__cuda_array_interface__"):
        return require_cupy().asarray(data)
    if hasattr(data, "to_arrow"):  # Polars, whose 128-bit integers Arrow has no type for
        return data.to_list() if "Int128" in str(data.dtype) else _from_arrow(data.to_arrow(), name)
    if hasattr(getattr(data, "dtype", None), "fill_value"):  # a sparse column of pandas
        return np.asarray(data)
    if hasattr(data, "to_numpy") and not isinstance(getattr(data, "dtype", None), np.dtype):
        import pyarrow as pa  # a pandas extension type, which NumPy would turn into floats

        return _from_arrow(pa.array(data), name)
    return np.asarray(data) if hasattr(data, "__array__") else None


def _from_arrow(array: ArrowArray, name: str) -> Column:
    import pyarrow as pa

    kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    if (special := getattr(kind, "extension_name", "")).startswith("pandas."):
        raise _no_number(name, special.removeprefix("pandas."))
    strings = any(part in str(kind).partition("<")[0] for part in ("string", "binary"))
    if kind is not array.type and pa.types.is_dictionary(array.type):
        wide = pa.large_string() if "string" in str(kind) else pa.large_binary()
        array = array.cast(pa.dictionary(array.type.index_type, wide) if strings else kind)
        # Many rows may share one long string, so those are decoded a batch at a time.
        if strings and any(c.dictionary.null_count for c in getattr(array, "chunks", [array])):
            array = array.cast(wide)
    if array.null_count:
        missing = array.is_null().to_numpy(zero_copy_only=False)
        raise BadValue(f"{name} has a missing entry", first_true(missing))
    if pa.types.is_temporal(array.type):
        raise _times(name, array.type)
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        return array.to_numpy(zero_copy_only=False)
    return array if strings else array.to_pylist()
