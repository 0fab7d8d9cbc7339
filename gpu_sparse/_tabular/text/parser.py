"""CSV, TSV, logs and files of one key a line. Every cell is read as text, so nothing is retyped.

Native code splits the plain rows of a block. Python reads those that it passes over.
"""

import dataclasses
import re
from collections.abc import Generator, Iterator
from typing import Any

from ..._base import extension
from ..._base.checks import show
from ..._base.threads import get_threads
from ..._columns.keys.ragged import Ragged
from ..spec import WHITESPACE, EmptyFile, InputError, Rows, Spec, find_columns, listed, loose
from ..streams import Stream
from ..summary import Cause, Summary
from . import weblog
from .layout import FIELDS, Layout, fields_of, find_layout, fits, named_width
from .lines import (
    MAX_LINE,
    LongLine,
    as_bytes,
    as_text,
    encoding_of,
    fault_in,
    span_chunks,
    utf8_chunks,
    whole_lines,
)
from .records import Record, is_blank, line_at, quotes_are_text, record_at
from .shapes import Usual, banner, shape_of
from .splitting import Splitter, split_ahead

_SHAPES = 200  # rows that show the usual shape
_SAMPLE = 2**18  # bytes that usually hold the lines that show a layout


def read_delimited(
    stream: Stream, spec: Spec, usual: str | None, summary: Summary, span: tuple[int, int] | None
) -> Iterator[Rows]:
    """The wanted columns, block by block. `usual` is the delimiter that the name suggests."""
    encoding = encoding_of(stream.head, spec.encoding)
    # A piece reads the file's start for the layout alone, and leaves its rows to the first piece.
    blocks = whole_lines(utf8_chunks(stream, encoding), spec, Summary() if span else summary)
    data, layout = b"", None
    try:
        while layout is None:
            more = None if data.strip() and stream.stalls() else next(blocks, None)
            data += more or b""
            if more is None and not data.strip():
                raise EmptyFile("the file is empty")
            text = as_text(data[: data.find(b"\n", _SAMPLE) + 1 or None])
            layout = find_layout(text, spec, usual, more is None or len(data) > _SAMPLE)
    except LongLine:
        raise LongLine.at(1 + len(data.splitlines())) from None
    summary.notes += layout.notes
    summary.skipped[Cause.TITLE] += 0 if span and span[0] else layout.titles
    parser, start = _Parser(spec, layout, encoding, summary), len(as_bytes(text[: layout.start]))
    parser.learn(text[layout.start :])
    if not span:
        return parser.parse(data[start:], blocks, stream, False)
    start += 3 * stream.head.startswith(b"\xef\xbb\xbf") * bool(start)
    chunks = span_chunks(stream, max(start, span[0]), max(start, span[1]))
    return parser.parse(b"", whole_lines(chunks, spec, summary), stream, True)


def read_lines(
    stream: Stream, spec: Spec, summary: Summary, span: tuple[int, int] | None
) -> Iterator[Rows]:
    """Each line that is not blank is a key."""
    if spec.columns:
        raise InputError("a file of one key a line has no columns for --key or --weight")
    encoding = encoding_of(stream.head, spec.encoding)
    chunks = span_chunks(stream, *span) if span else utf8_chunks(stream, encoding)
    blocks = whole_lines(chunks, spec, summary)
    return _Parser(spec, Layout(None, ["1"], [0]), encoding, summary).parse(
        b"", blocks, stream, False
    )


class _Parser:
    def __init__(self, spec: Spec, layout: Layout, encoding: str, summary: Summary) -> None:
        self._spec, self._encoding, self._summary, self._line = spec, encoding, summary, layout.line
        self._trims = [not spec.keep_spaces] * max(1, len(spec.key))
        self._trims += [True] * (len(spec.weight) + len(spec.others))
        self._comments = (*filter(None, [spec.comment]), *"#" * layout.directives)
        self._quoting = spec.quotes != "none" and layout.delimiter is not None
        # Tab-separated files have quotes as CSV has them, or as ordinary characters.
        self._undecided = spec.quotes == "auto" and layout.delimiter == "\t"
        self._unquoted = False  # whether a wanted cell has been taken out of its quotes
        self._names = layout.names  # of the first of several joined files
        self._usual: Usual | None = None
        self._use(layout)

    def learn(self, text: str) -> None:
        """Take the usual shape of a row from the first ones, if it matters and is not yet known."""
        spec, layout = self._spec, self._layout
        if self._usual or not layout.ragged or spec.odd_rows == "keep":
            return
        lines = re.split(r"\r\n|\r|\n", text, maxsplit=_SHAPES)[:_SHAPES]
        shapes = [
            shape_of(record_at(line, 0, WHITESPACE, self._quoting))
            for line in lines
            if line.strip() and not line.startswith(self._comments) and not banner(line, False)
        ]
        if shapes := list(filter(None, shapes)):
            counts = len(spec.key), len(spec.weight), len(layout.header)
            self._usual = Usual.of(shapes, layout.positions, *counts)
            self._use(layout)

    def _use(self, layout: Layout) -> None:
        self._layout, self._least = layout, named_width(layout.names, layout.positions)
        self._header = sorted(map(loose, layout.header))
        self._summary.inferred["columns"] = layout.positions
        self._splitter: Splitter | None = None
        if extension.native:
            delimiter = -1 if layout.delimiter == WHITESPACE else ord(layout.delimiter or "\n")
            marks = "".join(comment[0] for comment in self._comments)
            names = [name.strip().encode(errors="replace").decode() for name in layout.header]
            width, quotes = (
                0 if layout.ragged else len(layout.names),
                self._quoting * (1 + self._undecided),
            )
            usual = (self._usual.watched, self._usual.width) if self._usual else ("", 0)
            native = extension.native.Splitter(
                delimiter,
                quotes,
                width,
                layout.positions,
                self._trims,
                marks,
                names,
                *usual,
                layout.web,
            )
            self._splitter = Splitter(native, len(self._trims))

    def parse(
        self, carry: bytes, blocks: Iterator[bytes], stream: Stream, piece: bool
    ) -> Iterator[Rows]:
        """The rows of `carry` and then of the blocks. A `piece` of a file must end with a row."""
        if stream.direct and self._splitter and get_threads() > 1:  # a pipe may make it wait
            blocks = split_ahead(blocks, lambda: self._splitter)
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
        if self._layout.ragged and not self._usual:
            self.learn(as_text(data[:_SAMPLE]))
        while data:
            found, rest = self._quickly(data) if quickly else ([], data)
            changed = self._layout is not before[0]
            if not changed:
                rows, rest = self._slowly([(self._line, as_text(rest))], last)
                if self._quoting == before[1]:
                    yield from (part for part in [*found, rows] if len(part))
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
        first, split = self._line, self._splitter.split(data)
        if split is None:
            return [], data
        columns, lines, used, taken, unquoted, odd = split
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
                delimiter = None if self._layout.web else self._layout.delimiter
                record = record_at(text, at, delimiter, self._quoting)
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
                if cells := self._wanted(record, text[at : record.end], len(text) - at):
                    rows.append(cells)
                    lines.append(self._line)
                at, self._line = record.end, self._line + record.lines
        columns = [Ragged.of_items([row[i] for row in rows]) for i in range(len(self._trims))]
        return self._rows(columns, lines), as_bytes(rest)

    def _comment(self, line: str) -> None:
        if not (self._layout.directives and line.startswith("#")):
            self._summary.skipped[Cause.COMMENT] += 1
        elif FIELDS.fullmatch(line):
            self._rename(fields_of(line))

    def _rename(self, names: list[str]) -> None:
        """Joined files may have their columns in different orders."""
        positions = find_columns(self._spec, names, f"line {self._line}: ")
        if (positions, len(names)) != (self._layout.positions, len(self._layout.names)):
            self._usual = None
            self._use(dataclasses.replace(self._layout, names=names, positions=positions))
            self._summary.inferred["reordered"] = self._line

    def _wanted(self, record: Record, line: str, left: int) -> list[bytes] | None:
        """A record's wanted cells, if it is a row of data. It has `left` characters to end in."""
        layout, cells, place = self._layout, record.cells, f"line {self._line}"
        if is_blank(cells) or not self._is_row(record, line, place):
            return None
        if layout.web:
            cells = weblog.cells_of(cells[0]) or []
            problem = None if cells else f"{show(line.strip())} is not a line of a web log"
        elif layout.ragged and len(cells) <= max(layout.positions) and self._spec.empty == "skip":
            self._summary.skipped[Cause.EMPTY] += 1
            return None
        else:
            problem = self._misfit(record, left)
        wanted = [] if problem else [cells[i].removeprefix("\ufeff") for i in layout.positions]
        if problem := problem or fault_in("".join(wanted), self._encoding):
            self._spec.bad_row(self._summary, f"{place}: {problem}")
            return None
        if self._usual and (doubt := self._usual.doubt(shape_of(record))):
            doubt += " (a web log's columns can be named, as in --key client)" * bool(
                weblog.cells_of(line.rstrip())
            )
            self._spec.keeps_odd_row(self._summary, f"{place}: {doubt}")
            return None
        self._unquoted |= not set(record.quoted).isdisjoint(layout.positions)
        pairs = zip(wanted, self._trims, strict=True)
        return [(cell.strip() if trim else cell).encode() for cell, trim in pairs]

    def _is_row(self, record: Record, line: str, place: str) -> bool:
        """Whether a record is data, and not a banner or the header of the next joined file."""
        spec, layout, cells = self._spec, self._layout, record.cells
        under_header = bool(layout.header) and self._line == layout.line
        what = banner(line, len(layout.names) == 1 and not (layout.ragged or under_header))
        if what and (layout.delimiter or line.startswith("==>")):
            doubt = f"{place}: {show(line.strip())} looks like {what}"
            return spec.keeps_odd_row(self._summary, doubt)
        if len(cells) != len(self._header) or sorted(map(loose, cells)) != self._header:
            return True
        same = len(cells) > 1 and tuple(cells) == layout.header
        if spec.weight or spec.time or layout.numeric or same or line.startswith("\ufeff"):
            if spec.odd_rows == "keep" and not (spec.weight or spec.time):
                return True
            self._summary.skipped[Cause.HEADER] += 1
        elif spec.keeps_odd_row(
            self._summary, f"{place}: this could be a row, or the header again", Cause.HEADER
        ):
            return True
        elif spec.odd_rows != "skip" and list(map(loose, cells)) != list(map(loose, layout.header)):
            return False  # skipping bad rows is no reason to read the later ones in another order
        moved = list(map(loose, cells)) != list(map(loose, layout.header))
        self._rename([*self._names[: -len(cells)], *cells] if moved else self._names)
        return False

    def _misfit(self, record: Record, left: int) -> str | None:
        """Why a record's cells do not fit the table, if they do not."""
        layout, cells, last = self._layout, record.cells, max(self._layout.positions)
        least = last + 1 if layout.ragged else self._least
        whole = fits(cells, least, len(cells) if layout.ragged else len(layout.names))
        affected = range(last + 1) if layout.ragged else layout.positions
        if record.strays and not (whole and set(record.strays).isdisjoint(affected)):
            if record.unfinished and left > MAX_LINE and self._spec.bad_rows != "skip":
                raise LongLine.at(self._line)
            problem = "is never closed" if record.unfinished else "is out of place"
            return f"a quote {problem} (--quotes none reads it as text)"
        advice = " (--comment skips such lines)" * cells[0].startswith(("#", "//", "%"))
        return None if whole else f"expected {least} cells, found {len(cells)}{advice}"
