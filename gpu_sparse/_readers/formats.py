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
import pyarrow.compute as pc

from .._support.checks import show
from .spec import BATCH_ROWS, InputError, Rows, Spec, counting, find_columns, numbered
from .streams import BLOCK_BYTES, Stream
from .text import MAX_LINE

_FAULTS = (pa.ArrowException, OSError, UnicodeError, KeyError)


def _paths(fields: Any, above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """The way to each column, through any structs."""
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _paths(field.type, (*above, field.name))
        else:
            yield (*above, field.name)


def _wanted(spec: Spec, schema: Any, constants: dict[str, Any]) -> list[tuple[str, ...]]:
    paths = [*_paths(schema), *((name,) for name in constants if name not in schema.names)]
    return [paths[i] for i in find_columns(spec, [".".join(path) for path in paths])]


def _column(batch: Any, path: tuple[str, ...], constants: dict[str, Any]) -> Any:
    if path[0] not in batch.schema.names:
        return pa.repeat(pa.scalar(constants[path[0]], pa.string()), len(batch))
    column = pc.struct_field(batch[path[0]], list(path[1:])) if path[1:] else batch[path[0]]
    column.validate(full=True)
    return column


def read_parquet(
    stream: Stream, spec: Spec, advance: Callable[[int], object], span: tuple[int, int] | None
) -> Iterator[Rows]:
    """A folder named column=value, as Hive and Spark write them, gives its files that column."""
    import pyarrow.parquet

    constants = {
        name: None if value == "__HIVE_DEFAULT_PARTITION__" else urllib.parse.unquote(value)
        for name, value in re.findall(r"([^/\\=]+)=([^/\\]*)(?=[/\\])", stream.name)
    }
    with stream.as_file() as file:
        try:
            table = pyarrow.parquet.ParquetFile(file, buffer_size=BLOCK_BYTES, pre_buffer=False)
            paths, size = _wanted(spec, table.schema_arrow, constants), file.seek(0, 2)
            uuids = {column.path for column in table.schema if column.logical_type.type == "UUID"}
            count, done = table.num_row_groups, 0
            groups = [i for i in range(count) if not span or span[0] <= size * i // count < span[1]]
            names = list(dict.fromkeys(".".join(path) for path in paths))
            for batch in table.iter_batches(BATCH_ROWS, groups, names):
                columns = [_column(batch, path, constants) for path in paths]
                columns = [
                    pa.uuid().wrap_array(column)
                    if ".".join(path) in uuids and column.type == pa.binary(16)
                    else column
                    for path, column in zip(paths, columns, strict=True)
                ]
                yield Rows.of(spec, columns, counting("row", done + 1))
                done += len(batch)
                advance(stream.direct * size * len(batch) // max(done, table.metadata.num_rows, 1))
        except _FAULTS as error:
            raise InputError(f"this is not a readable Parquet file ({error})") from None


def read_arrow(stream: Stream, spec: Spec) -> Iterator[Rows]:
    """Arrow's file format, which is also Feather, and its streaming format."""
    try:
        with contextlib.ExitStack() as stack:
            if stream.head.startswith(b"ARROW1"):
                reader = pa.ipc.open_file(stack.enter_context(stream.as_file()))
                batches = map(reader.get_batch, range(reader.num_record_batches))
            else:
                batches = reader = pa.ipc.open_stream(pa.PythonFile(stream, "r"))
            paths, done = _wanted(spec, reader.schema, {}), 0
            for whole in batches:
                for batch in (
                    whole[at : at + BATCH_ROWS] for at in range(0, len(whole), BATCH_ROWS)
                ):
                    yield Rows.of(
                        spec, [_column(batch, p, {}) for p in paths], counting("row", done + 1)
                    )
                    done += len(batch)
    except _FAULTS as error:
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
            yield Rows([pa.array(np.arange(start, start + count))], [_to_arrow(part)], where)
        elif dtype.kind == "f":
            raise InputError(f"keys cannot be {dtype} numbers; for a vector see --dense")
        else:
            yield Rows([_to_arrow(part)], [], where)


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
    if column.ndim != 1 or column.dtype.kind not in "biufSU" or column.dtype.char == "g":
        raise InputError(f"a column of {column.dtype} can be neither keys nor weights")
    column = np.ascontiguousarray(column, column.dtype.newbyteorder("="))
    if column.dtype.kind == "U":
        codes = np.frombuffer(column.tobytes(), np.uint32)
        if ((codes > 0x10FFFF) | ((codes >= 0xD800) & (codes < 0xE000))).any():
            raise InputError("the array holds text that is not valid Unicode")
    # Arrow would cut fixed-width strings at their first NUL.
    return pa.array(column.tolist() if column.dtype.kind in "SU" else column)
