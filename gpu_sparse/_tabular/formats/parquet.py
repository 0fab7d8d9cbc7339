"""Parquet files."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from ..._base.checks import show
from ..._base.types import ArrowArray
from ..errors import InputError
from ..runs import BATCH_ROWS, Rows
from ..spec import Spec
from ..streams import BLOCK_BYTES, Stream
from .base import Format, Reading
from .folders import implied_columns

# Nothing in a Parquet file says how long its strings are once they are decoded. So they are read in
# few rows at a time, and in more only after a batch of short ones.
_FEW_ROWS, _MORE_ROWS = 2**11, 2**14
_SHORT_ROW_BYTES = 128


def _read(reading: Reading) -> Iterator[Rows]:
    from .arrow_batches import FAULTS

    with reading.stream.as_file() as file:
        try:
            yield from _row_groups(reading, file)
        except FAULTS as error:
            raise InputError(f"this is not a readable Parquet file ({error})") from None


def _metadata_without_arrows_types(file: BinaryIO) -> Any:
    """The file's metadata, if Arrow refuses the types noted there, as it does Polars' Int128.

    With the note under another name, Arrow goes by Parquet's own types.
    """
    import pyarrow as pa
    import pyarrow.parquet

    try:
        pyarrow.parquet.ParquetFile(file)
    except pa.ArrowNotImplementedError:
        end = file.seek(-8, os.SEEK_END)
        file.seek(end - int.from_bytes(file.read(4), "little"))
        footer = file.read().replace(b"ARROW:schema", b"ARROW:unused")
        return pyarrow.parquet.read_metadata(pa.BufferReader(b"PAR1" + footer))
    return None


def _row_groups(reading: Reading, file: BinaryIO) -> Iterator[Rows]:
    """The rows of the groups that fall in the span."""
    import pyarrow.parquet

    from .arrow_batches import Selection

    stream, span = reading.stream, reading.span
    metadata = _metadata_without_arrows_types(file)
    options = {"pre_buffer": False, "buffer_size": BLOCK_BYTES, "metadata": metadata}
    table = pyarrow.parquet.ParquetFile(file, coerce_int96_timestamp_unit="us", **options)
    size = file.seek(0, 2)
    constants = implied_columns(stream.name)
    wanted = Selection(reading.spec, table.schema_arrow, constants, table.iter_batches(1))
    names = [".".join(path) for path in wanted.paths]
    for name, field in zip(names, wanted.fields, strict=True):
        if metadata and str(field.type) == "fixed_size_binary[16]":
            raise InputError(f"{show(name)} may hold 128-bit integers; save it as text")
    count = table.num_row_groups
    has_strings = any(re.match("(large_)?(string|binary)", str(f.type)) for f in wanted.fields)
    choice = {
        "batch_size": _FEW_ROWS if has_strings else BATCH_ROWS,
        "row_groups": [i for i in range(count) if not span or size * i // count in range(*span)],
        "columns": list(dict.fromkeys(names)),
        "use_threads": False,
    }
    stored = {column.path: column for column in table.schema}
    has_old_times = any(stored[name].physical_type == "INT96" for name in names if name in stored)
    batches = table.iter_batches(**choice)
    if has_strings and not has_old_times:
        batches = _sized_by_the_last(batches, table.reader.set_batch_size)
    runs = map(wanted.columns, batches)
    if has_old_times:
        finer = pyarrow.parquet.ParquetFile(file, coerce_int96_timestamp_unit="ns", **options)
        finer_runs = map(wanted.columns, finer.iter_batches(**choice))
        runs = map(lambda micros, nanos: list(map(_finest, micros, nanos)), runs, finer_runs)
    uuids = [name in stored and stored[name].logical_type.type == "UUID" for name in names]
    for rows in wanted.rows(list(map(_as_uuid, run, uuids)) for run in runs):
        yield rows
        if stream.direct:
            reading.advance(size * len(rows) // max(table.metadata.num_rows, len(rows)))


def _sized_by_the_last(batches: Iterator[Any], set_rows: Callable[[int], object]) -> Iterator[Any]:
    for batch in batches:
        is_short = batch.get_total_buffer_size() <= _SHORT_ROW_BYTES * len(batch)
        set_rows(_MORE_ROWS if is_short else _FEW_ROWS)
        yield batch


def _as_uuid(column: ArrowArray, marked: bool) -> ArrowArray:
    import pyarrow as pa

    return pa.uuid().wrap_array(column) if marked and column.type == pa.binary(16) else column


def _finest(micros: ArrowArray, nanos: ArrowArray) -> ArrowArray:
    """Parquet's old timestamps in nanoseconds, or in microseconds if they are too far for that."""
    if micros.type == nanos.type:
        return micros
    far = abs(micros.cast("int64").fill_null(0).to_numpy()) >= 2**63 // 1000
    return micros if far.any() else nanos


def _key_kinds(stream: Stream, spec: Spec) -> list[str]:
    import pyarrow.parquet

    from .arrow_batches import FAULTS, Selection

    with contextlib.suppress(*FAULTS), stream.as_file() as file:  # reading will report a fault
        schema = pyarrow.parquet.read_schema(file)
        return Selection(spec, schema, implied_columns(stream.name), []).kinds
    return []


PARQUET = Format(
    name="parquet",
    read=_read,
    suffixes=(".parquet",),
    magics=(b"PAR1\x15",),
    divisible=True,
    key_kinds=_key_kinds,
)
