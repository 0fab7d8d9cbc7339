"""The readers of Parquet, Arrow and NumPy files."""

import contextlib
import math
import re
import urllib.parse
from collections.abc import Callable, Iterator
from tokenize import TokenError
from typing import Any

import numpy as np
import pyarrow as pa

from ..._base.checks import show
from ..spec import BATCH_ROWS, InputError, Rows, Spec, counting, find_columns, numbered
from ..streams import BLOCK_BYTES, Stream
from ..text.lines import MAX_LINE
from .arrow_batches import FAULTS, Selection

_FEW_ROWS = 2048  # nothing in a Parquet file says how long its strings are once they are decoded


def _constants(stream: Stream) -> dict[str, Any]:
    """A folder named column=value, as Hive and Spark write them, gives its files that column."""
    return {
        name: None if value == "__HIVE_DEFAULT_PARTITION__" else urllib.parse.unquote(value)
        for name, value in re.findall(r"([^/\\=]+)=([^/\\]*)(?=[/\\])", stream.name)
    }


def key_kinds(stream: Stream, spec: Spec, parquet: bool) -> list[str]:
    """`Selection.kinds` for a Parquet or Arrow file. Reading it is left to report any fault."""
    import pyarrow.parquet

    with contextlib.suppress(InputError, *FAULTS), stream.as_file() as file:
        opened = pa.ipc.open_file if stream.head.startswith(b"ARROW1") else pa.ipc.open_stream
        schema = pyarrow.parquet.read_schema(file) if parquet else opened(file).schema
        return Selection(spec, schema, _constants(stream), []).kinds
    return []


def read_parquet(
    stream: Stream, spec: Spec, advance: Callable[[int], object], span: tuple[int, int] | None
) -> Iterator[Rows]:
    """The row groups that fall in the span."""
    import pyarrow.parquet

    with stream.as_file() as file:

        def opened(unit: str) -> Any:
            options = {"pre_buffer": False, "coerce_int96_timestamp_unit": unit}
            return pyarrow.parquet.ParquetFile(file, buffer_size=BLOCK_BYTES, **options)

        try:
            table, size = opened("us"), file.seek(0, 2)
            wanted = Selection(spec, table.schema_arrow, _constants(stream), table.iter_batches(1))
            names, count = [".".join(path) for path in wanted.paths], table.num_row_groups
            groups = [i for i in range(count) if not span or span[0] <= size * i // count < span[1]]
            stored = {column.path: column for column in table.schema}
            strings = any(re.match("(large_)?(string|binary)", str(f.type)) for f in wanted.fields)
            reading = (
                _FEW_ROWS if strings else BATCH_ROWS,
                groups,
                list(dict.fromkeys(names)),
                False,
            )
            runs = map(wanted.columns, table.iter_batches(*reading))
            if any(stored[name].physical_type == "INT96" for name in names if name in stored):
                finer = map(wanted.columns, opened("ns").iter_batches(*reading))
                runs = map(lambda *both: list(map(_finest, *both)), runs, finer)
            uuids = [name in stored and stored[name].logical_type.type == "UUID" for name in names]
            for rows in wanted.rows(list(map(_as_uuid, run, uuids)) for run in runs):
                yield rows
                advance(stream.direct * size * len(rows) // max(table.metadata.num_rows, len(rows)))
        except FAULTS as error:
            raise InputError(f"this is not a readable Parquet file ({error})") from None


def _as_uuid(column: Any, marked: bool) -> Any:
    return pa.uuid().wrap_array(column) if marked and column.type == pa.binary(16) else column


def _finest(micros: Any, nanos: Any) -> Any:
    """Parquet's old timestamps: in nanoseconds, unless those cannot reach them."""
    if micros.type == nanos.type:
        return micros
    far = abs(micros.cast(pa.int64()).fill_null(0).to_numpy()) >= 2**63 // 1000
    return micros if far.any() else nanos


def read_arrow(stream: Stream, spec: Spec) -> Iterator[Rows]:
    """Arrow's file format, which is also Feather, and its streaming format."""
    try:
        with contextlib.ExitStack() as stack:
            if stream.head.startswith(b"ARROW1"):
                reader = pa.ipc.open_file(stack.enter_context(stream.as_file()))
                batches = map(reader.get_batch, range(reader.num_record_batches))
            else:
                batches = reader = pa.ipc.open_stream(pa.PythonFile(stream, "r"))
            wanted = Selection(spec, reader.schema, {}, batches)
            yield from wanted.rows(map(wanted.columns, batches), eager=not stream.direct)
    except (*FAULTS, TypeError) as error:  # pandas raises that for some types that it wrote
        raise InputError(f"this is not a readable Arrow file ({error})") from None


def read_npy(stream: Stream, spec: Spec) -> Iterator[Rows]:
    """Keys, a dense vector, a matrix with numbered columns, or records with named ones."""
    shape, dtype = _npy_header(stream)
    size = dtype.itemsize * math.prod(shape[1:])
    if not 0 < size <= MAX_LINE:
        raise InputError(f"a row of {size:,} bytes is outside the limits of 1 byte to 1 MiB")
    names = list(dtype.names or (numbered(shape[1]) if len(shape) == 2 else ()))
    if names and spec.dense:
        raise InputError("--dense needs a one-dimensional array of numbers")
    if not names and spec.columns:
        raise InputError("a one-dimensional array has no columns for --key or --weight")
    positions = find_columns(spec, names) if names else []
    step = max(1, min(BATCH_ROWS, BLOCK_BYTES // size))
    for start in range(0, shape[0], step):
        count = min(step, shape[0] - start)
        data = stream.read(count * size)
        if len(data) < count * size:
            raise InputError(f"row {start + len(data) // size + 1}: the file is cut short")
        part = np.frombuffer(data, dtype).reshape(count, *shape[1:])
        where = counting("row", start + 1)
        if names:
            columns = [part[names[i]] if dtype.names else part[:, i] for i in positions]
            yield Rows.of(spec, [_to_arrow(column) for column in columns], where)
        elif spec.dense:
            yield Rows([pa.array(np.arange(start, start + count))], [_to_arrow(part)], [], where)
        elif dtype.kind == "f":
            raise InputError(f"keys cannot be {dtype} numbers; for a vector see --dense")
        else:
            yield Rows([_to_arrow(part)], [], [], where)


def _npy_header(stream: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    try:
        major, _ = np.lib.format.read_magic(stream)
        if major > 1 and int.from_bytes(stream.head[8:12], "little") > MAX_LINE:
            raise ValueError("its header is too long")
        read = (
            np.lib.format.read_array_header_1_0
            if major == 1
            else np.lib.format.read_array_header_2_0
        )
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


def _to_arrow(column: Any) -> Any:
    if column.ndim != 1 or column.dtype.kind not in "biufSUM" or column.dtype.char == "g":
        raise InputError(f"a column of {column.dtype} can be neither keys nor weights")
    column = np.ascontiguousarray(column, column.dtype.newbyteorder("="))
    if column.dtype.kind == "U":
        codes = np.frombuffer(column.tobytes(), np.uint32)
        if ((codes > 0x10FFFF) | ((codes >= 0xD800) & (codes < 0xE000))).any():
            raise InputError("the array holds text that is not valid Unicode")
    # Arrow would cut fixed-width strings at their first NUL.
    return pa.array(column.tolist() if column.dtype.kind in "SU" else column)
