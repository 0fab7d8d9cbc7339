"""CSV, TSV, logs and files of one key a line. Every cell is read as text, so nothing is retyped."""

import codecs
import functools
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import EmptyFile
from ..runs import Rows
from ..summary import Cause, Summary
from ..text.layout import Layout, find_layout
from ..text.lines import (
    LongLine,
    as_bytes,
    as_text,
    encoding_of,
    no_columns,
    span_chunks,
    utf8_chunks,
    whole_lines,
)
from ..text.parser import SAMPLE_BYTES, Parser
from .base import Format, Reading


class _Start(NamedTuple):
    """The start of a file, as far as it was read to find the layout."""

    layout: Layout
    data: bytes  #: all that was read
    text: str  #: the part of that in which the layout was found


def _read_start(reading: Reading, blocks: Iterator[bytes], delimiter: str | None) -> _Start:
    """Read blocks until they show the layout, or a pipe stalls."""
    data = b""
    try:
        while True:
            stalled = data.strip() and reading.stream.stalls()
            more = None if stalled else next(blocks, None)
            data += more or b""
            if more is None and not data.strip():
                raise EmptyFile("the file is empty")
            sample_end = data.find(b"\n", SAMPLE_BYTES) + 1 or None
            text = as_text(data[:sample_end])
            no_more = more is None or len(data) > SAMPLE_BYTES
            if layout := find_layout(text, reading.spec, delimiter, no_more):
                return _Start(layout, data, text)
    except LongLine:
        raise LongLine.at(1 + len(data.splitlines())) from None


def _read_table(reading: Reading, delimiter: str | None) -> Iterator[Rows]:
    """The wanted columns, block by block. `delimiter` is the one that the file's name suggests."""
    stream, spec, summary, span, _, continuation = reading
    encoding = encoding_of(stream.head, spec.encoding)
    # A piece reads the file's start for the layout alone, and leaves its rows to the first piece.
    blocks = whole_lines(utf8_chunks(stream, encoding), spec, Summary() if span else summary)
    layout, data, text = _read_start(reading, blocks, delimiter)
    summary.notes += layout.notes
    if not span or span[0] == 0:
        summary.skipped[Cause.TITLE] += layout.titles

    parser = Parser(spec, layout, encoding, summary)
    parser.learn_shape(text[layout.start :])
    first_row = len(as_bytes(text[: layout.start]))
    if not span:
        return parser.parse(data[first_row:], blocks, stream, piece=False)
    if first_row and stream.head.startswith(codecs.BOM_UTF8):
        first_row += len(codecs.BOM_UTF8)
    chunks = span_chunks(
        stream, max(first_row, span[0]), max(first_row, span[1]), bool(continuation)
    )
    if continuation:
        return parser.parse_on(whole_lines(chunks, spec, summary), continuation)
    return parser.parse(b"", whole_lines(chunks, spec, summary), stream, piece=True)


def _read_lines(reading: Reading) -> Iterator[Rows]:
    """Each line that is not blank, as a key."""
    stream, spec, summary, span, *_ = reading
    if spec.columns:
        raise no_columns("a file of one key a line")
    encoding = encoding_of(stream.head, spec.encoding)
    chunks = span_chunks(stream, *span) if span else utf8_chunks(stream, encoding)
    parser = Parser(spec, Layout(delimiter=None, names=["1"], positions=[0]), encoding, summary)
    return parser.parse(b"", whole_lines(chunks, spec, summary), stream, piece=False)


def _table(name: str, delimiter: str | None, *suffixes: str) -> Format:
    read = functools.partial(_read_table, delimiter=delimiter)
    return Format(
        name=name,
        read=read,
        suffixes=suffixes,
        text=True,
        divisible=True,
        is_by_lines=lambda start: True,
    )


CSV = _table("csv", ",", ".csv")
TSV = _table("tsv", "\t", ".tsv", ".tab")
TABLE = _table("table", None)  #: text with columns, whose name suggests no delimiter
LINES = Format(name="lines", read=_read_lines, text=True, divisible=True)
