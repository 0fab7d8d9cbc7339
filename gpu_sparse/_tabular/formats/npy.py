"""NumPy's .npy files: keys, a dense vector, a matrix with numbered columns, or named records."""

import math
from collections.abc import Iterator
from tokenize import TokenError

import numpy as np

from ..._base.checks import show
from ..._base.messages import option
from ..._base.types import ArrowArray, Host
from ..column_names import find_columns, numbered
from ..errors import InputError
from ..runs import BATCH_ROWS, Rows, counting
from ..streams import BLOCK_BYTES, Stream
from ..text.lines import MAX_LINE, no_columns
from .base import Format, Reading


def _read(reading: Reading) -> Iterator[Rows]:
    stream, spec = reading.stream, reading.spec
    shape, dtype = _header(stream)
    row_bytes = dtype.itemsize * math.prod(shape[1:])
    if not 0 < row_bytes <= MAX_LINE:
        raise InputError(f"a row of {row_bytes:,} bytes is outside the limits of 1 byte to 1 MiB")
    names = list(dtype.names or (numbered(shape[1]) if len(shape) == 2 else ()))
    if names and spec.dense:
        raise InputError(option("dense") + " needs a one-dimensional array of numbers")
    if not names and spec.columns:
        raise no_columns("a one-dimensional array")
    positions = find_columns(spec, names) if names else []

    step = max(1, min(BATCH_ROWS, BLOCK_BYTES // row_bytes))
    for start in range(0, shape[0], step):
        count = min(step, shape[0] - start)
        data = stream.read(count * row_bytes)
        if len(data) < count * row_bytes:
            raise InputError(f"row {start + len(data) // row_bytes + 1}: the file is cut short")
        part = np.frombuffer(data, dtype).reshape(count, *shape[1:])
        where = counting("row", start + 1)
        if names:
            columns = [part[names[i]] if dtype.names else part[:, i] for i in positions]
            yield Rows.of(spec, [_to_arrow(column) for column in columns], where)
        elif spec.dense:
            yield Rows([_to_arrow(np.arange(start, start + count))], [_to_arrow(part)], [], where)
        elif dtype.kind == "f":
            raise InputError(f"keys cannot be {dtype} numbers; for a vector see " + option("dense"))
        else:
            yield Rows([_to_arrow(part)], [], [], where)


def _header(stream: Stream) -> tuple[tuple[int, ...], np.dtype[np.generic]]:
    """The array's shape and type. Raises if it cannot be streamed safely."""
    npy = np.lib.format
    try:
        major, _ = npy.read_magic(stream)
        if major > 1 and int.from_bytes(stream.head[8:12], "little") > MAX_LINE:
            raise ValueError("its header is too long")
        read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, by_columns, dtype = read(stream)
    except (ValueError, TypeError, SyntaxError, TokenError, RecursionError, OverflowError) as error:
        raise InputError(f"this is not a readable .npy file ({show(str(error))})") from None
    if dtype.hasobject:
        raise InputError("this array holds Python objects, and reading them could run code")
    if len(shape) not in (1, 2) or min(shape) < 0 or dtype.subdtype:
        raise InputError(f"the array must have one or two dimensions, not the shape {shape}")
    if by_columns and len(shape) == 2:
        raise InputError("a matrix in Fortran order cannot be streamed; save it in C order")
    return shape, dtype


def _to_arrow(column: Host) -> ArrowArray:
    import pyarrow as pa

    if column.ndim != 1 or column.dtype.kind not in "biufSUM" or column.dtype.char == "g":
        raise InputError(f"a column of {column.dtype} can be neither keys nor weights")
    column = np.ascontiguousarray(column, column.dtype.newbyteorder("="))
    if column.dtype.kind == "U":
        codes = np.frombuffer(column.tobytes(), np.uint32)
        if ((codes > 0x10FFFF) | ((codes >= 0xD800) & (codes < 0xE000))).any():
            raise InputError("the array holds text that is not valid Unicode")
    # Arrow would cut fixed-width strings at their first NUL.
    return pa.array(column.tolist() if column.dtype.kind in "SU" else column)


NPY = Format(name="npy", read=_read, suffixes=(".npy",), magics=(b"\x93NUMPY",), dense=True)
