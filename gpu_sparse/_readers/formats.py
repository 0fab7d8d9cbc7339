"""The readers of one key a line, JSON Lines, Parquet and NumPy files."""

import json
import math
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._support.checks import show
from .spec import BATCH_ROWS, InputError, Rows, Spec, counting, find_columns, listed, numbered
from .streams import BLOCK_BYTES, MAX_LINE, Stream, text_blocks


def read_lines(stream: Stream, spec: Spec) -> Iterator[Rows]:
    """Each line that is not blank is a key."""
    if spec.columns:
        raise InputError("a file of one key a line has no columns for --key or --weight")
    for first, data in text_blocks(stream, spec.encoding):
        text = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").decode()
        lines = pc.split_pattern(pa.array([text]), "\n").flatten()
        filled = pc.not_equal(pc.utf8_trim_whitespace(lines), "")
        numbers = first + pc.indices_nonzero(filled).to_numpy()
        yield Rows([lines.filter(filled)], None, listed(numbers))


def read_json_lines(stream: Stream, spec: Spec) -> Iterator[Rows]:
    """One object a line. Numbers keep their digits: none passes through a float."""
    decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).decode
    for first, data in text_blocks(stream, spec.encoding):
        rows, lines = [], []
        for line, text in enumerate(data.splitlines(), first):
            if text.strip():
                try:
                    record = decode(text.decode())
                except (ValueError, RecursionError) as error:
                    cause = getattr(error, "msg", "nested too deeply")
                    raise InputError(f"line {line}: not valid JSON ({cause})") from None
                rows.append(_json_cells(record, spec, line))
                lines.append(line)
        columns = [
            pa.array([row[i] for row in rows], pa.string()) for i in range(len(spec.columns))
        ]
        if rows:
            yield Rows.of(spec, columns, listed(lines))


def _json_cells(record: Any, spec: Spec, line: int) -> list[bytes | None]:
    if not isinstance(record, dict):
        raise InputError(f"line {line}: expected one JSON object on each line")
    names = list(spec.columns)
    if not (spec.key and all(name in record for name in names)):
        present = list(record)
        names = [present[i] for i in find_columns(spec, present, f"line {line}: ")]
    cells = []
    for name in names:
        value = json.dumps(record[name]) if isinstance(record[name], bool) else record[name]
        if isinstance(value, list | dict):
            raise InputError(f"line {line}: {show(name)} holds a list or an object, not one value")
        try:
            cells.append(None if value is None else value.encode())
        except UnicodeEncodeError:
            raise InputError(f"line {line}: {show(value)} is not valid Unicode") from None
    return cells


def read_parquet(
    stream: Stream, spec: Spec, path: str, advance: Callable[[int], object]
) -> Iterator[Rows]:
    """Parquet's index is at its end, so a pipe or gzip data is first copied to a temporary file."""
    import pyarrow.parquet

    direct = path != "-" and Path(path).is_file() and not path.lower().endswith(".gz")
    with Path(path).open("rb") if direct else tempfile.TemporaryFile() as file:
        if not direct:
            shutil.copyfileobj(stream, file)
        try:
            table = pyarrow.parquet.ParquetFile(file, buffer_size=BLOCK_BYTES, pre_buffer=False)
            present = table.schema_arrow.names
            names = [present[i] for i in find_columns(spec, present)]
            done, size = 0, Path(path).stat().st_size if direct else 0
            for batch in table.iter_batches(BATCH_ROWS, columns=list(dict.fromkeys(names))):
                batch.validate(full=True)
                yield Rows.of(spec, [batch[name] for name in names], counting("row", done + 1))
                done += len(batch)
                advance(size * len(batch) // max(done, table.metadata.num_rows, 1))
        except (pa.ArrowException, OSError, UnicodeError, KeyError) as error:
            raise InputError(f"this is not a readable Parquet file ({error})") from None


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
            yield Rows([pa.array(np.arange(start, start + count))], _to_arrow(part), where)
        else:
            yield Rows([_to_arrow(part)], None, where)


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
