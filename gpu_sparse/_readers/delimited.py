"""CSV, TSV, logs and files of one key a line. Every cell is read as text, so nothing is retyped.

Native code splits the plain rows of a block. Python reads those that it passes over.
"""

import dataclasses
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from .._keys.ragged import Ragged
from .._support import extension
from .layout import FIELDS, Layout, fields_of, find_layout, fits, named_width
from .records import Record, is_blank, line_at, quotes_are_text, record_at
from .spec import (
    EMPTY,
    WHITESPACE,
    EmptyFile,
    InputError,
    Rows,
    Spec,
    Summary,
    find_columns,
    listed,
    loose,
)
from .streams import Stream
from .text import (
    MAX_LINE,
    LongLine,
    as_bytes,
    as_text,
    checked_cell,
    encoding_of,
    span_chunks,
    utf8_chunks,
    whole_lines,
)

_SAMPLE = 2**18  # bytes that usually hold the lines that show a layout


def read_delimited(
    stream: Stream, spec: Spec, usual: str | None, summary: Summary, span: tuple[int, int] | None
) -> Iterator[Rows]:
    """The wanted columns, block by block. `usual` is the delimiter that the name suggests."""
    encoding = encoding_of(stream.head, spec.encoding)
    blocks, data, layout = whole_lines(utf8_chunks(stream, encoding)), b"", None
    try:
        while layout is None:
            more = next(blocks, None)
            data += more or b""
            if more is None and not data.strip():
                raise EmptyFile("the file is empty")
            text = as_text(data[: data.find(b"\n", _SAMPLE) + 1 or None])
            layout = find_layout(text, spec, usual, more is None or len(data) > _SAMPLE)
    except LongLine:
        raise LongLine.at(1 + len(data.splitlines())) from None
    summary.notes += layout.notes
    start = len(as_bytes(text[: layout.start]))
    if span:
        start += 3 * stream.head.startswith(b"\xef\xbb\xbf") * bool(start)
        blocks = whole_lines(span_chunks(stream, max(start, span[0]), max(start, span[1])))
    return _Parser(spec, layout, encoding, summary).parse(
        b"" if span else data[start:], blocks, bool(span)
    )


def read_lines(
    stream: Stream, spec: Spec, summary: Summary, span: tuple[int, int] | None
) -> Iterator[Rows]:
    """Each line that is not blank is a key."""
    if spec.columns:
        raise InputError("a file of one key a line has no columns for --key or --weight")
    encoding = encoding_of(stream.head, spec.encoding)
    blocks = whole_lines(span_chunks(stream, *span) if span else utf8_chunks(stream, encoding))
    return _Parser(spec, Layout(None, ["1"], [0]), encoding, summary).parse(b"", blocks, False)


class _Parser:
    def __init__(self, spec: Spec, layout: Layout, encoding: str, summary: Summary) -> None:
        self._spec, self._encoding, self._summary, self._line = spec, encoding, summary, layout.line
        self._trims = [not spec.keep_spaces] * max(1, len(spec.key)) + [True] * len(spec.weight)
        self._comments = (*filter(None, [spec.comment]), *"#" * layout.directives)
        self._quoting = spec.quotes != "none" and layout.delimiter is not None
        # Tab-separated files have quotes as CSV has them, or as ordinary characters.
        self._undecided = spec.quotes == "auto" and layout.delimiter == "\t"
        self._unquoted = False  # whether a wanted cell has been taken out of its quotes
        self._names = layout.names  # of the first of several joined files
        self._use(layout)

    def _use(self, layout: Layout) -> None:
        self._layout, self._least = layout, named_width(layout.names, layout.positions)
        self._header = sorted(map(loose, layout.header))
        self._summary.inferred["columns"] = layout.positions
        self._splitter = None
        if extension.native:
            delimiter = -1 if layout.delimiter == WHITESPACE else ord(layout.delimiter or "\n")
            marks = "".join(comment[0] for comment in self._comments)
            names = [name.strip().encode(errors="replace").decode() for name in layout.header]
            width, quotes = (
                0 if layout.ragged else len(layout.names),
                self._quoting * (1 + self._undecided),
            )
            self._splitter = extension.native.Splitter(
                delimiter, quotes, width, layout.positions, self._trims, marks, names
            )

    def parse(self, carry: bytes, blocks: Iterator[bytes], piece: bool) -> Iterator[Rows]:
        """The rows of `carry` and then of the blocks. A `piece` of a file must end with a row."""
        try:
            carry = yield from self._block(carry, last=False)
            for block in blocks:
                carry = yield from self._block(carry + block if carry else block, last=False)
        except LongLine:
            raise LongLine.at(self._line + len(carry.splitlines())) from None
        if carry and piece:
            raise InputError("a quoted cell crosses into the next piece")
        yield from self._block(carry, last=True)
        if self._unquoted or not self._quoting:
            self._summary.inferred["quoting"] = self._quoting

    def _block(self, data: bytes, last: bool) -> Generator[Rows, None, bytes]:
        """Yields the whole rows in `data`, and returns the bytes of an unfinished one."""
        before = (
            self._layout,
            self._quoting,
            self._line,
            self._unquoted,
            self._summary.skipped.copy(),
        )
        quickly = True
        while data:
            found, rest = self._quickly(data) if quickly else ([], data)
            changed = self._layout is not before[0]
            if not changed:
                rows, rest = self._slowly([(self._line, as_text(rest))], last)
                if self._quoting == before[1]:
                    yield from (part for part in [*found, rows] if len(part.keys[0]))
                    return rest
            # The columns moved or quotes turned out to be text, so read the block again in order.
            quickly, self._line, self._unquoted = not changed, before[2], before[3]
            if self._unquoted and not self._quoting:
                raise InputError(
                    f"after line {self._line}: quotes are ordinary characters here, and enclosed "
                    "cells earlier; pass --quotes none or --quotes csv"
                )
            self._summary.skipped = before[4].copy()
            before = before[0], self._quoting, *before[2:]
            self._use(before[0])
        return b""

    def _rows(self, columns: list[Ragged], lines: Any, first: int = 0) -> Rows:
        usual = self._layout.delimiter != ";"
        return Rows.of(self._spec, columns, listed(lines, first), point_is_usual=usual)

    def _quickly(self, data: bytes) -> tuple[list[Rows], bytes]:
        """The rows up to the first quote that is not plain, and the bytes from there on."""
        if self._splitter is None:
            return [], data
        count, most, first = len(self._trims), len(data) // 2 + 1, self._line
        offsets, text = (
            np.empty((count, most + 1), np.int64),
            np.empty((count, len(data)), np.uint8),
        )
        lines = np.empty(most, np.int32)
        rows, used, taken, unquoted, odd = self._splitter.split(
            np.frombuffer(data, np.uint8), offsets, text, lines
        )
        columns = [
            Ragged(offsets[i, : rows + 1], text[i, : offsets[i, rows]]) for i in range(count)
        ]
        if not all(map(_is_text, columns)):
            return [], data
        others, _ = self._slowly([(first + line, as_text(data[a:b])) for a, b, line in odd], True)
        self._line, self._unquoted = first + taken, self._unquoted or unquoted
        return [self._rows(columns, lines, first), others], data[used:]

    def _slowly(self, stretches: list[tuple[int, str]], last: bool) -> tuple[Rows, bytes]:
        """The rows in stretches of text, each with its first line, and an unfinished one."""
        rows, lines, rest = [], [], ""
        for self._line, text in stretches:
            at = 0
            while at < len(text):
                if text.startswith(self._comments, at):
                    line, at = line_at(text, at)
                    self._comment(line)
                    self._line += 1
                    continue
                record = record_at(text, at, self._layout.delimiter, self._quoting)
                # An open quote may be closed in the next block.
                waiting = record.unfinished and not last and len(text) - at <= MAX_LINE
                if (
                    self._undecided
                    and quotes_are_text(text, at, record, "\t", len(self._layout.names))
                    and not waiting
                ):
                    self._quoting = False
                    continue
                if waiting:
                    rest = text[at:]
                    break
                if cells := self._wanted(record, len(text) - at):
                    rows.append(cells)
                    lines.append(self._line)
                at, self._line = record.end, self._line + record.lines
        columns = [Ragged.of_items([row[i] for row in rows]) for i in range(len(self._trims))]
        return self._rows(columns, lines), as_bytes(rest)

    def _comment(self, line: str) -> None:
        if not (self._layout.directives and line.startswith("#")):
            self._summary.skipped["with a comment"] += 1
        elif FIELDS.fullmatch(line):
            self._rename(fields_of(line))

    def _rename(self, names: list[str]) -> None:
        """Joined files may have their columns in different orders."""
        positions = find_columns(self._spec, names, f"line {self._line}: ")
        if (positions, len(names)) != (self._layout.positions, len(self._layout.names)):
            self._use(dataclasses.replace(self._layout, names=names, positions=positions))
            self._summary.inferred["reordered"] = self._line

    def _wanted(self, record: Record, left: int) -> list[bytes] | None:
        """A record's wanted cells, if it is a row of data. It has `left` characters to end in."""
        layout, cells, place = self._layout, record.cells, f"line {self._line}"
        if is_blank(cells):
            return None
        if len(cells) == len(self._header) and sorted(map(loose, cells)) == self._header:
            self._summary.skipped["with the header again"] += 1
            moved = list(map(loose, cells)) != list(map(loose, layout.header))
            self._rename([*self._names[: -len(cells)], *cells] if moved else self._names)
            return None
        least = max(layout.positions) + 1 if layout.ragged else self._least
        whole = fits(cells, least, len(cells) if layout.ragged else len(layout.names))
        if record.strays and not (whole and set(record.strays).isdisjoint(layout.positions)):
            if record.unfinished and left > MAX_LINE and self._spec.bad_rows != "skip":
                raise LongLine.at(self._line)
            problem = "is never closed" if record.unfinished else "is out of place"
            self._spec.bad_row(
                self._summary, f"{place}: a quote {problem} (--quotes none reads it as text)"
            )
        elif not whole and layout.ragged and self._spec.empty == "skip":
            self._summary.skipped[EMPTY] += 1
        elif not whole:
            advice = " (--comment skips such lines)" * cells[0].startswith(("#", "//", "%"))
            self._spec.bad_row(
                self._summary, f"{place}: expected {least} cells, found {len(cells)}{advice}"
            )
        else:
            self._unquoted |= not set(record.quoted).isdisjoint(layout.positions)
            wanted = (cells[i].removeprefix("\ufeff") for i in layout.positions)
            return [
                checked_cell(cell.strip() if trim else cell, self._encoding, place)
                for cell, trim in zip(wanted, self._trims, strict=True)
            ]
        return None


def _is_text(column: Ragged) -> bool:
    if not len(column.data) or (column.data.view(np.int8).min() > 0):
        return True
    try:
        return "\0" not in str(column.data.data, "utf-8")
    except UnicodeDecodeError:
        return False
