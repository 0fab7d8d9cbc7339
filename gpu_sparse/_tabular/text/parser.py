"""From blocks of a text table to its wanted columns.

Native code splits the plain rows of a block. Python reads those that it passes over, and so
defines the dialects.
"""

import dataclasses
import re
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

from ..._base import extension
from ..._base.checks import show
from ..._base.messages import Text, option
from ..._base.threads import get_threads
from ..._base.types import Host
from ..._columns.keys.ragged import Ragged
from ..column_names import find_columns, loose
from ..errors import InputError
from ..runs import Continuation, Rows, listed
from ..spec import WHITESPACE, Spec
from ..streams import Stream
from ..summary import Cause, Summary
from . import weblog
from .layout import FIELDS, Layout, fields_of, fits, named_width
from .lines import MAX_LINE, LongLine, as_bytes, as_text, fault_in
from .records import Record, is_blank, line_at, quotes_are_text, record_at
from .shapes import UsualShape, banner, shape_of
from .splitting import Splitter, split_ahead

SAMPLE_BYTES = 2**18  #: usually enough for the lines that show a layout
_SHAPE_ROWS = 200  # that show the usual shape
_NO_QUOTES, _QUOTES, _UNDECIDED = range(3)  # as the native splitter takes them


class _Checkpoint(NamedTuple):
    """The parser at the start of a block, to which it returns if it must read that again."""

    layout: Layout
    line: int
    took_quotes_off: bool
    skipped: Counter[Cause]


class _Stretch(NamedTuple):
    """Some whole lines of a block."""

    first_line: int
    text: str


class Parser:
    """Reads one table, and notes in its summary each row that it leaves out."""

    def __init__(self, spec: Spec, layout: Layout, encoding: str, summary: Summary) -> None:
        self._spec = spec
        self._encoding = encoding
        self._summary = summary
        self._line = layout.line  # the number of the next line to read
        # Whether to trim each wanted column.
        self._trims = [not spec.keep_spaces] * max(1, len(spec.key))
        self._trims += [True] * (len(spec.weight) + len(spec.others))
        self._comment_marks: tuple[str, ...] = (spec.comment,) if spec.comment else ()
        if layout.directives:
            self._comment_marks += ("#",)
        self._quoting = spec.quotes != "none" and layout.delimiter is not None
        # Tab-separated files have quotes as CSV has them, or as ordinary characters.
        self._quotes_may_be_text = spec.quotes == "auto" and layout.delimiter == "\t"
        self._took_quotes_off = False  # whether a wanted cell has been taken out of its quotes
        self._first_names = layout.names  # those of the first of several joined files
        self._usual: UsualShape | None = None
        self._set_layout(layout)

    def learn_shape(self, text: str) -> None:
        """Take the usual shape of a row from the first ones, if it matters and is not yet known."""
        spec, layout = self._spec, self._layout
        if self._usual or not layout.ragged or spec.odd_rows == "keep":
            return
        shapes = []
        for line in re.split(r"\r\n|\r|\n", text, maxsplit=_SHAPE_ROWS)[:_SHAPE_ROWS]:
            if (
                line.strip()
                and not line.startswith(self._comment_marks)
                and not banner(line, False)
            ):
                shapes.append(shape_of(record_at(line, 0, WHITESPACE, self._quoting)))
        if shapes := list(filter(None, shapes)):
            self._usual = UsualShape.of(
                shapes, layout.positions, len(spec.key), len(spec.weight), len(layout.header)
            )
            self._set_layout(layout)

    def _set_layout(self, layout: Layout) -> None:
        self._layout = layout
        self._named_width = named_width(layout.names, layout.positions)
        self._sorted_header = sorted(map(loose, layout.header))
        self._summary.inferred["columns"] = layout.positions
        self._splitter = self._native_splitter() if extension.native else None

    def _native_splitter(self) -> Splitter:
        layout = self._layout
        quotes = _UNDECIDED if self._quotes_may_be_text else _QUOTES
        native = extension.native.Splitter(
            -1 if layout.delimiter == WHITESPACE else ord(layout.delimiter or "\n"),
            quotes if self._quoting else _NO_QUOTES,
            0 if layout.ragged else len(layout.names),
            layout.positions,
            self._trims,
            "".join(mark[0] for mark in self._comment_marks),
            [name.strip().encode(errors="replace").decode() for name in layout.header],
            self._usual.watched if self._usual else "",
            self._usual.width if self._usual else 0,
            layout.web,
        )
        return Splitter(native, len(self._trims))

    def parse(
        self, carry: bytes, blocks: Iterator[bytes], stream: Stream, piece: bool
    ) -> Iterator[Rows]:
        """The rows of `carry` and then of the blocks. A `piece` of a file must end with a row."""
        if stream.direct and self._splitter and get_threads() > 1:  # a pipe may make it wait
            blocks = split_ahead(blocks, lambda: self._splitter)
        carry = yield from self._read_blocks(carry, blocks)
        if carry and piece:
            raise InputError("a quoted cell crosses into the next piece")
        yield from self._read_block(carry, last=True)
        if self._took_quotes_off or not self._quoting:
            self._summary.inferred["quoting"] = self._quoting

    def parse_on(self, blocks: Iterator[bytes], continuation: Continuation) -> Iterator[Rows]:
        """The rows of some blocks from the middle of a file."""
        self._line = max(self._line, continuation.line)
        if continuation.names:
            self._rename_columns(continuation.names)
        carry = yield from self._read_blocks(b"", blocks)
        if continuation.is_last:
            yield from self._read_block(carry, last=True)
        else:
            continuation.unread_lines = len(carry.splitlines())
        is_renamed = self._layout.names != self._first_names
        continuation.names = self._layout.names if is_renamed else None

    def _read_blocks(self, carry: bytes, blocks: Iterator[bytes]) -> Generator[Rows, None, bytes]:
        """Yield the whole rows, and return the bytes of an unfinished one."""
        try:
            carry = yield from self._read_block(carry, last=False)
            for block in blocks:
                carry = yield from self._read_block(carry + block if carry else block, last=False)
        except LongLine:
            raise LongLine.at(self._line + len(carry.splitlines())) from None
        return carry

    def _read_block(self, data: bytes, last: bool) -> Generator[Rows, None, bytes]:
        """Yield the whole rows in `data`, and return the bytes of an unfinished one.

        The native splitter takes rows out of their order. So the block is read again if its
        columns move part of the way through, or if its quotes turn out to be text.
        """
        skipped = self._summary.skipped.copy()
        start = _Checkpoint(self._layout, self._line, self._took_quotes_off, skipped)
        if self._layout.ragged and not self._usual:
            self.learn_shape(as_text(data[:SAMPLE_BYTES]))
        natively = True
        while data:
            quoting = self._quoting
            runs, rest = self._split_natively(data) if natively else ([], data)
            columns_moved = self._layout is not start.layout
            if not columns_moved:
                rows, rest = self._split_in_python([_Stretch(self._line, as_text(rest))], last)
                if self._quoting == quoting:
                    runs = list(filter(len, [*runs, rows]))
                    yield from (dataclasses.replace(run, ends_block=False) for run in runs[:-1])
                    yield from runs[-1:]
                    return rest
            natively = not columns_moved
            self._return_to(start)
        return b""

    def _return_to(self, checkpoint: _Checkpoint) -> None:
        """Go back to the start of the block. What was learnt about quotes is kept."""
        self._line = checkpoint.line
        self._took_quotes_off = checkpoint.took_quotes_off
        if self._took_quotes_off and not self._quoting:
            problem = "quotes are ordinary characters here, and enclosed cells earlier"
            advice = "; pass " + option("quotes", "none") + " or " + option("quotes", "csv")
            raise InputError(f"after line {self._line}: {problem}" + advice)
        self._summary.skipped = checkpoint.skipped.copy()
        self._set_layout(checkpoint.layout)

    def _rows(self, columns: list[Ragged], lines: Sequence[int] | Host, first: int = 0) -> Rows:
        point_is_usual = self._layout.delimiter != ";"
        rows = Rows.of(self._spec, columns, listed(lines, first), point_is_usual)
        is_log = self._layout.directives or self._layout.delimiter in (WHITESPACE, " ")
        return dataclasses.replace(rows, dash_is_empty=is_log)

    def _split_natively(self, data: bytes) -> tuple[list[Rows], bytes]:
        """The rows up to the first quote that is not plain, and the bytes from there on."""
        split = self._splitter.split(data) if self._splitter else None
        if split is None:
            return [], data
        first = self._line
        passed_over = [
            _Stretch(first + line, as_text(data[start:stop])) for start, stop, line in split.odd
        ]
        odd_rows, _ = self._split_in_python(passed_over, last=True)
        self._line = first + split.taken
        self._took_quotes_off |= split.unquoted
        return [self._rows(split.columns, split.lines, first), odd_rows], data[split.used :]

    def _split_in_python(self, stretches: list[_Stretch], last: bool) -> tuple[Rows, bytes]:
        """The rows in some stretches of text, and the bytes of an unfinished one."""
        rows, lines, faults, unfinished = [], [], [], ""
        for first_line, text in stretches:
            self._line = first_line
            at = 0
            while at < len(text):
                if text.startswith(self._comment_marks, at):
                    line, at = line_at(text, at)
                    self._take_comment(line)
                    self._line += 1
                    continue
                record = self._record_at(text, at, last)
                if record is None:
                    unfinished = text[at:]
                    break
                if cells := self._wanted_cells(record, text[at : record.end], len(text) - at):
                    rows.append([cell.encode(errors="replace") for cell in cells])
                    faults.append(fault_in("".join(cells), self._encoding))
                    lines.append(self._line)
                at = record.end
                self._line += record.lines
        columns = [Ragged.of_items([row[i] for row in rows]) for i in range(len(self._trims))]
        return self._rows(columns, lines).with_faults(faults), as_bytes(unfinished)

    def _record_at(self, text: str, at: int, last: bool) -> Record | None:
        """The next record, or None if it has an open quote that the next block may close."""
        delimiter = None if self._layout.web else self._layout.delimiter
        record = record_at(text, at, delimiter, self._quoting)
        if record.unfinished and not last and len(text) - at <= MAX_LINE:
            return None
        width = len(self._layout.names)
        if self._quotes_may_be_text and quotes_are_text(text, at, record, "\t", width):
            self._quoting = False
            return record_at(text, at, delimiter, quoting=False)
        return record

    def _take_comment(self, line: str) -> None:
        """Count a comment, or follow a directive that names the columns."""
        if not (self._layout.directives and line.startswith("#")):
            self._summary.skipped[Cause.COMMENT] += 1
        elif FIELDS.fullmatch(line):
            self._rename_columns(fields_of(line))

    def _rename_columns(self, names: list[str]) -> None:
        """Read on with these columns. Joined files may have theirs in different orders."""
        positions = find_columns(self._spec, names, f"line {self._line}: ")
        if positions != self._layout.positions or len(names) != len(self._layout.names):
            self._usual = None
            self._set_layout(dataclasses.replace(self._layout, names=names, positions=positions))
            self._summary.inferred["reordered"] = self._line

    def _wanted_cells(self, record: Record, line: str, left: int) -> list[str] | None:
        """A record's wanted cells, if it is a row of data. It has `left` characters to end in."""
        layout, cells = self._layout, record.cells
        place = f"line {self._line}: "
        if is_blank(cells) or not self._is_data(cells, line, place):
            return None
        problem: Text | None
        if layout.web:
            cells = weblog.cells_of(cells[0]) or []
            problem = None if cells else f"{show(line.strip())} is not a line of a web log"
        elif layout.ragged and len(cells) <= max(layout.positions) and self._spec.empty == "skip":
            self._summary.skipped[Cause.EMPTY] += 1
            return None
        else:
            problem = self._misfit(record, left)
        wanted = [] if problem else [cells[i].removeprefix("\ufeff") for i in layout.positions]
        choosing = wanted[len(wanted) - len(self._spec.others) :] if self._spec.others else wanted
        if problem := problem or fault_in("".join(choosing), self._encoding):
            self._spec.bad_row(self._summary, place + problem)
            return None
        if ambiguity := self._ambiguity(record, line):
            self._spec.keeps_odd_row(self._summary, place + ambiguity)
            return None
        self._took_quotes_off |= not set(record.quoted).isdisjoint(layout.positions)
        pairs = zip(wanted, self._trims, strict=True)
        return [cell.strip() if trim else cell for cell, trim in pairs]

    def _ambiguity(self, record: Record, line: str) -> Text | None:
        """Why a record's cells may have shifted, if its shape is not the usual one."""
        ambiguity = self._usual.ambiguity(shape_of(record)) if self._usual else None
        if ambiguity and weblog.cells_of(line.rstrip()):
            example = option("key", "client")
            return ambiguity + " (a web log's columns can be named, as in " + example + ")"
        return ambiguity

    def _is_data(self, cells: list[str], line: str, place: str) -> bool:
        """Whether a record is data, and not a banner or the header of the next joined file."""
        layout = self._layout
        under_header = bool(layout.header) and self._line == layout.line
        only_column = len(layout.names) == 1 and not (layout.ragged or under_header)
        what = banner(line, only_column)
        if what and (layout.delimiter or line.startswith("==>")):
            ambiguity = f"{place}{show(line.strip())} looks like {what}"
            return self._spec.keeps_odd_row(self._summary, ambiguity)
        if len(cells) == len(layout.header) and sorted(map(loose, cells)) == self._sorted_header:
            return self._keeps_header_like(cells, line, place)
        return True

    def _keeps_header_like(self, cells: list[str], line: str, place: str) -> bool:
        """Whether a record with the header's names is data. If not, its order of columns holds."""
        spec, layout = self._spec, self._layout
        moved = list(map(loose, cells)) != list(map(loose, layout.header))
        cannot_be_data = bool(spec.weight or spec.time)
        identical = len(cells) > 1 and tuple(cells) == layout.header
        if cannot_be_data or layout.numeric or identical or line.startswith("\ufeff"):
            if spec.odd_rows == "keep" and not cannot_be_data:
                return True
            self._summary.skipped[Cause.HEADER] += 1
        else:
            ambiguity = f"{place}this could be a row, or the header again"
            if spec.keeps_odd_row(self._summary, ambiguity, Cause.HEADER):
                return True
            if moved and spec.odd_rows != "skip":
                return False  # skipping bad rows is no reason to read later ones in another order
        names = self._first_names
        self._rename_columns([*names[: -len(cells)], *cells] if moved else names)
        return False

    def _misfit(self, record: Record, left: int) -> Text | None:
        """Why a record's cells do not fit the table, if they do not."""
        layout, cells = self._layout, record.cells
        affected: Sequence[int]  # the cells in which a stray quote would matter
        if layout.ragged:
            least, most = max(layout.positions) + 1, len(cells)
            affected = range(least)
        else:
            least, most = self._named_width, len(layout.names)
            affected = layout.positions
        complete = fits(cells, least, most)
        if record.strays and not (complete and set(record.strays).isdisjoint(affected)):
            if record.unfinished and left > MAX_LINE and self._spec.bad_rows != "skip":
                raise LongLine.at(self._line)
            problem = "is never closed" if record.unfinished else "is out of place"
            return f"a quote {problem} (" + option("quotes", "none") + " reads it as text)"
        if complete:
            return None
        problem = f"expected {least} cells, found {len(cells)}"
        if cells[0].startswith(("#", "//", "%")):
            return problem + " (" + option("comment") + " skips such lines)"
        return problem
