"""CSV and TSV. Every cell is read as text, so nothing is retyped.

Arrow parses a regular block. A block with anything odd in it goes to Python's `csv` module, which
is slower but knows the line of each row, and can tell a blank row from a broken one.
"""

import csv
import functools
import io
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .spec import InputError, Rows, Spec, find_columns, listed, match_column, numbered
from .streams import MAX_LINE, Stream, count_lines, text_blocks, too_long

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 100
_QUOTE = ord('"')


def read_delimited(
    stream: Stream, spec: Spec, usual: str, note: Callable[[str], None]
) -> Iterator[Rows]:
    """The wanted columns, block by block. `usual` is the delimiter that the name suggests."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_LINE))
    blocks = text_blocks(stream, spec.encoding)
    _, first = next(blocks, (1, b""))
    if not first.strip():
        raise InputError("the file is empty")
    parser, skipped = _find_header(first, spec, usual, note)
    body, carry = (1 + skipped, _split_lines(first, skipped)[1]), b""
    for line, data in itertools.chain([body], blocks):
        start = line - count_lines(carry)
        if carry or data:
            rows, carry = parser.parse(carry + data, start)
            yield rows
        if carry:
            start = line + count_lines(data) - count_lines(carry)
        if len(carry) > MAX_LINE:
            raise too_long(start)
    if carry:
        raise InputError(f"line {start}: a quote is never closed")


def _split_lines(data: bytes, count: int) -> tuple[bytes, bytes]:
    """The first `count` lines, and the rest."""
    lines = io.StringIO(data.decode(), newline="")
    size = len("".join(itertools.islice(lines, count)).encode())
    return data[:size], data[size:]


def _records(data: bytes, delimiter: str, strict: bool) -> Any:
    lines = io.StringIO(data.decode(), newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=strict)


def _is_blank(row: list[str]) -> bool:
    return not "".join(row).strip()


def _find_header(
    data: bytes, spec: Spec, usual: str, note: Callable[[str], None]
) -> tuple["_Parser", int]:
    """The first row that names the wanted columns, and the number of lines up to the data."""
    candidates = []
    head, _ = _split_lines(data, _TITLE_ROWS)
    for delimiter in dict.fromkeys(spec.delimiter or usual + _DELIMITERS):
        reader = _records(head, delimiter, strict=False)
        for index, row in enumerate(row for row in reader if not _is_blank(row)):
            names = numbered(len(row)) if spec.no_header else row
            matches = sum(bool(match_column(wanted, names)) for wanted in spec.columns)
            # Among rows that match equally, a header is wider than a title, and comes before data.
            merit = matches, len(row) > 1, -index, len(row)
            candidates.append((merit, delimiter, names, reader.line_num, index))
            if spec.no_header or (matches == len(spec.columns) and len(row) > 1):
                break
    if not candidates:
        raise InputError(f"there is no header in the first {_TITLE_ROWS} lines")
    _, delimiter, names, line, titles = max(candidates, key=lambda candidate: candidate[0])
    positions = find_columns(spec, names, f"line {line}: ")
    if titles:
        note(f"took line {line} as the header, and skipped what is above it")
    return _Parser(spec, delimiter, names, positions), 0 if spec.no_header else line


class _Parser:
    def __init__(self, spec: Spec, delimiter: str, names: list[str], positions: list[int]) -> None:
        self._spec, self._delimiter, self._positions = spec, delimiter, positions
        self._width = len(names)
        # Unnamed columns at the end of the header are only trailing delimiters.
        self._named = max(i + 1 for i, name in enumerate(names) if name.strip() or i in positions)

    def parse(self, data: bytes, line: int) -> tuple[Rows, bytes]:
        """The whole rows in `data`, which starts at `line`, and the bytes of an unfinished one."""
        columns = self._with_arrow(data) if self._quotes_are_regular(data) else None
        if columns is None:
            columns, lines, rest = self._with_python(data, line)
            where = listed(lines)
        else:
            lines_of = functools.cache(lambda: self._with_python(data, line)[1])
            where, rest = lambda row: listed(lines_of())(row), b""
        return Rows.of(self._spec, columns, where, point_is_usual=self._delimiter != ";"), rest

    def _quotes_are_regular(self, data: bytes) -> bool:
        """Whether quotes pair up and enclose whole cells, so that both parsers agree on them."""
        if b'"' not in data:
            return True
        text = np.frombuffer(b"\n" + data + b"\n", np.uint8)
        quotes = np.flatnonzero(text == _QUOTE)
        outside = text[np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])]
        allowed = np.zeros(256, bool)
        allowed[list(b'\r\n"' + self._delimiter.encode())] = True
        return len(quotes) % 2 == 0 and bool(allowed[outside].all())

    def _with_arrow(self, data: bytes) -> list[Any] | None:
        names = numbered(self._width)
        wanted = [names[i] for i in self._positions]
        types = dict.fromkeys(wanted, pa.string())
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(data) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    column_types=types, include_columns=list(types), check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [table[name].combine_chunks() for name in wanted]
        # A row with nothing in the wanted columns may be blank all the way across.
        blank = None
        for column in columns:
            empty = pc.or_(pc.equal(pc.binary_length(column), 0), pc.utf8_is_space(column))
            blank = empty if blank is None else pc.and_(blank, empty)
            if not pc.any(blank).as_py():
                return columns
        return None

    def _with_python(self, data: bytes, line: int) -> tuple[list[Any], list[int], bytes]:
        reader = _records(data, self._delimiter, strict=True)
        rows, lines, done, rest = [], [], 0, b""
        try:
            for row in reader:
                if not _is_blank(row):
                    if len(row) < self._named or not _is_blank(row[self._width :]):
                        raise InputError(
                            f"line {line + done}: expected {self._named} cells, found {len(row)}"
                        )
                    rows.append([row[i] for i in self._positions])
                    lines.append(line + done)
                done = reader.line_num
        except csv.Error as error:
            if "end of data" not in str(error):
                raise InputError(f"line {line + done}: a quote is out of place ({error})") from None
            rest = _split_lines(data, done)[1]
        columns = [
            pa.array([row[i] for row in rows], pa.string()) for i in range(len(self._positions))
        ]
        return columns, lines, rest
