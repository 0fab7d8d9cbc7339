"""How a text table is laid out, found from its first lines: its delimiter, header and columns."""

import dataclasses
import re
from collections import Counter
from typing import NamedTuple

from ..._base.checks import show
from ..._base.messages import Text, option
from ..column_names import describe_row, find_columns, loose, match_column, numbered
from ..errors import InputError
from ..spec import GAPS, WHITESPACE, Spec
from . import weblog
from .records import is_blank, line_at, quotes_are_text, record_at
from .shapes import banner

TITLE_LINES = 100
FIELDS = re.compile(r"#fields:?[ \t](.*)", re.IGNORECASE)  #: as Zeek, IIS and CloudFront write it

_DELIMITERS = ",;\t|"
_EVIDENCE = 30  # rows below a header that show what the data is like
_NUMBER = re.compile(r"[-+−(]?\W?\d[\d.,:/ \u00a0\u202f'’eE+-]*\W?")
_WEB_LOG = re.compile(r'(\S+ ){3,4}(\[[^]]*\] )?"')
_MILLISECONDS = re.compile(r"[^,]*\d\d:\d\d:\d\d,\d{3,9}[]Z]? ")
_ADDRESS_OR_TIME = re.compile(r"\s*(\d{1,3}(\.\d{1,3}){3}|[\da-fA-F]*:[\da-fA-F:]*:[\da-fA-F.]*)\s")


@dataclasses.dataclass(frozen=True)
class Layout:
    """What a parser needs to know."""

    delimiter: str | None  #: none if each line is a key
    names: list[str]
    positions: list[int]  #: of the wanted columns
    start: int = 0  #: where the data begins in the text
    line: int = 1  #: and on which line
    header: tuple[str, ...] = ()  #: the header's cells, which joined files repeat
    ragged: bool = False  #: whether rows may differ in length
    directives: bool = False  #: whether lines that begin with # describe the file
    notes: tuple[Text, ...] = ()
    titles: int = 0  #: rows above the header
    numeric: bool = False  #: whether a column holds numbers, so that the header can be no row
    web: bool = False  #: whether the rows are a web log's lines, with `weblog.NAMES`


class _Row(NamedTuple):
    cells: list[str]
    line: int
    end: int
    next_line: int
    all_quoted: bool
    remark: bool  #: whether it looks like a comment


def _rows(text: str, delimiter: str, spec: Spec) -> list[_Row]:
    """The first rows that are not blank. A title's stray quote must not swallow the header."""
    rows: list[_Row] = []
    at, line = 0, 1
    while at < len(text) and line <= max(TITLE_LINES, spec.header_line or 0) + _EVIDENCE:
        remark = text.startswith(spec.comment or "#", at)
        record = record_at(text, at, delimiter, spec.quotes != "none")
        width = line_at(text, at)[0].count(delimiter) + 1
        if (remark and record.lines > 1) or (
            delimiter == "\t" and quotes_are_text(text, at, record, delimiter, width)
        ):
            record = record_at(text, at, delimiter, False)
        if not is_blank(record.cells):
            quoted = len(record.quoted) == len(record.cells)
            rows.append(_Row(record.cells, line, record.end, line + record.lines, quoted, remark))
        at, line = record.end, line + record.lines
    return rows


def named_width(names: list[str], positions: list[int]) -> int:
    """The number of columns, less any unnamed ones at the end, which are trailing delimiters."""
    return max(i + 1 for i, name in enumerate(names) if name.strip() or i in positions)


def fits(cells: list[str], least: int, most: int) -> bool:
    """Whether a row has the cells of a table, apart from trailing delimiters."""
    return len(cells) >= least and is_blank(cells[most:])


def find_layout(text: str, spec: Spec, usual: str | None, whole: bool) -> Layout | None:
    """The layout of a table, or `None` if that takes more of it and this is not the `whole`.

    `usual` is the delimiter that the file's name suggests.
    """
    if not spec.no_header and not spec.header_line:
        at, line = 0, 1
        while text.startswith("#", at):
            (first, at), line = line_at(text, at), line + 1
            if FIELDS.fullmatch(first):
                return _after_fields(text, first, at, line, spec, whole)
    blanks = not spec.header_line and spec.delimiter in (None, WHITESPACE, " ")
    if blanks and (first_row := weblog.first_row(_first_lines(text, spec))):
        if not (spec.key and all(name.isdecimal() for name in spec.columns)):
            if not (spec.key and all(match_column(name, weblog.NAMES) for name in spec.columns)):
                find_columns(spec, weblog.NAMED, "", weblog.describe(first_row))
            return Layout(WHITESPACE, weblog.NAMES, find_columns(spec, weblog.NAMES), web=True)
        if not spec.no_header:
            spec = dataclasses.replace(spec, no_header=True, delimiter=WHITESPACE)
    delimiters = (
        [spec.delimiter]
        if spec.delimiter
        else [*dict.fromkeys((usual or "") + _DELIMITERS), WHITESPACE]
    )
    tables = {delimiter: _rows(text, delimiter, spec) for delimiter in delimiters}
    if spec.no_header:
        tables = {
            d: [row for row in rows if not (spec.comment and row.remark)]
            for d, rows in tables.items()
        }
    enough = (
        whole or max((rows[-1].line for rows in tables.values() if rows), default=0) > TITLE_LINES
    )
    if not any(tables.values()):
        if enough or text.count("\n") > TITLE_LINES:
            raise InputError(f"there is no header in the first {TITLE_LINES} lines")
        return None
    if spec.no_header:
        return _without_header(text, tables, spec, usual)
    return _with_header(tables, spec, enough)


def _first_lines(text: str, spec: Spec) -> list[str]:
    lines = re.split(r"\r\n|\r|\n", text[: 2**16], maxsplit=TITLE_LINES)[:TITLE_LINES]
    marks = spec.comment or "#"
    return [
        line
        for line in lines
        if line.strip() and not line.startswith(marks) and not banner(line, False)
    ]


def fields_of(line: str) -> list[str]:
    """The names in a #fields line."""
    found = FIELDS.fullmatch(line)
    assert found
    return found[1].rstrip().split("\t") if "\t" in found[1].rstrip() else found[1].split()


def _after_fields(
    text: str, fields: str, start: int, line: int, spec: Spec, whole: bool
) -> Layout | None:
    data = re.search(r"(?m)^[^#\r\n].*", text[start:])
    if not (data or whole):
        return None
    delimiter = spec.delimiter or ("\t" if "\t" in (data[0] if data else "") + fields else " ")
    names = fields_of(fields)
    first = describe_row(names, data[0].rstrip().split(delimiter)) if data else ""
    positions = find_columns(spec, names, f"line {line - 1}: ", first)
    return Layout(delimiter, names, positions, start, line, directives=True)


class _Header(NamedTuple):
    merit: tuple[int, ...]
    delimiter: str
    row: _Row
    names: list[str]
    below: list[_Row]


def _candidate(delimiter: str, rows: list[_Row], index: int, spec: Spec) -> _Header:
    row = rows[index]
    names, below = row.cells, [r for r in rows[index + 1 :] if not r.remark][:_EVIDENCE]
    if row.remark and names[0] not in spec.columns:  # "#chrom", or "# chrom"
        first = names[0].removeprefix(spec.comment or "#").lstrip()
        names = (
            [first, *names[1:]] if first or delimiter != WHITESPACE or len(names) < 2 else names[1:]
        )
    # R writes a name before each row, and none for that column.
    labels = {r.cells[0] for r in below if len(r.cells) == len(names) + 1 and r.cells[-1]}
    if row.all_quoted and below and len(labels) == len(below):
        names = ["", *names]
    matches = sum(bool(match_column(wanted, names)) for wanted in spec.columns)
    least = named_width(names, [0])
    fitting = 2 * sum(fits(r.cells, least, len(names)) for r in below) >= len(below)
    split = len(names) > 1 and (delimiter != WHITESPACE or bool(spec.delimiter) or bool(matches))
    commented = row.remark and names != row.cells
    return _Header((matches, fitting, not commented, split), delimiter, row, names, below)


def _with_header(tables: dict[str, list[_Row]], spec: Spec, enough: bool) -> Layout | None:
    wanted = set(map(loose, spec.columns))
    candidates = [
        _candidate(delimiter, rows, index, spec)
        for delimiter, rows in tables.items()
        for index, row in enumerate(rows)
        if (row.line == spec.header_line if spec.header_line else row.line <= TITLE_LINES)
        and (
            index < 3
            or spec.header_line
            or row.remark
            or not wanted.isdisjoint(map(loose, row.cells))
        )
    ]
    if not candidates and enough:
        raise InputError(f"there is no header on line {spec.header_line or 1}")
    if not candidates:
        return None
    # Where no row has a wanted column, the first is the one to show in the message.
    header = max(
        candidates,
        key=lambda c: (
            c.merit if c.merit[0] else (0, c.merit[3]),
            -c.row.line,
            c.delimiter != WHITESPACE,
            len(c.names),
        ),
    )
    if not enough and (header.merit[0] < len(spec.columns) or not header.below):
        return None
    if header.merit[0] < len(spec.columns) and "\0" in "".join(header.names):
        advice = "; see " + option("encoding") + " and " + option("input_format")
        raise InputError("a NUL character, so this is not a text table" + advice)
    first = describe_row(header.names, header.below[0].cells) if header.below else ""
    find_columns(spec, header.names, f"line {header.row.line}: ", first)
    header = _settled(header, candidates, spec)
    notes = []
    if header.row is not tables[header.delimiter][0]:
        notes.append(f"took line {header.row.line} as the header, and skipped what is above it")
    if len(header.names) > len(header.row.cells):
        notes.append("took the first cell of each row as its name, since the header has one fewer")
    positions = find_columns(spec, header.names, f"line {header.row.line}: ")
    where, cells = (header.row.end, header.row.next_line), tuple(header.row.cells)
    return Layout(
        header.delimiter,
        header.names,
        positions,
        *where,
        cells,
        spec.delimiter == WHITESPACE,
        notes=tuple(notes),
        titles=sum(row.line < header.row.line for row in tables[header.delimiter]),
        numeric=bool(_numeric_columns([r for r in header.below if r.cells != header.row.cells])),
    )


def _settled(header: _Header, candidates: list[_Header], spec: Spec) -> _Header:
    """The true header, where titles, metadata or data mention the wanted columns too."""
    for later in candidates:
        if (
            later.merit != header.merit
            or later.delimiter != header.delimiter
            or later.row.line <= header.row.line
        ):
            continue
        if sorted(map(loose, later.names)) == sorted(map(loose, header.names)):
            break  # the next of several joined files
        above = [row for row in header.below if row.line < later.row.line]
        numeric = _numeric_columns(later.below or above)
        if any(_NUMBER.fullmatch(later.names[i].strip()) for i in numeric if i < len(later.names)):
            continue  # data
        exact, was_exact = (all(w in h.names for w in spec.columns) for h in (later, header))
        moved = [
            match_column(w, later.names) != match_column(w, header.names) for w in spec.columns
        ]
        cells = [later.names[i].strip() for i in numeric if i < len(later.names)]
        textual = bool(numeric) and set(cells).isdisjoint(GAPS)
        if above and (_numeric_columns(above) >= numeric > set() or not numeric):
            # Rows like the rest come before it, so it is data unless it looks like a fresh start.
            apart = later.row.line > above[-1].next_line
            doubtful = bool(later.below) and (apart or (textual and any(moved)))
        elif textual or (exact and not was_exact):
            header, doubtful = later, False
        else:
            doubtful = any(moved) or later.row.line > header.row.next_line
        if doubtful:
            raise InputError(
                f"line {header.row.line} and line {later.row.line} could each be the header; say "
                "which with " + option("header_line")
            )
    return header


def _numeric_columns(rows: list[_Row]) -> set[int]:
    counts = Counter(
        i for row in rows for i, cell in enumerate(row.cells) if _NUMBER.fullmatch(cell.strip())
    )
    return {i for i, count in counts.items() if 2 * count > len(rows)}


def _without_header(
    text: str, tables: dict[str, list[_Row]], spec: Spec, usual: str | None
) -> Layout:
    delimiter = spec.delimiter or _delimiter_of(text, tables, spec, usual)
    notes: list[Text] = []
    rows = tables[delimiter]
    width = len(rows[0].cells) if rows else 1
    if delimiter == WHITESPACE:
        width = max(
            [width, *(int(name) for name in spec.columns if name.isdecimal() and len(name) < 5)]
        )
        if not spec.delimiter:
            notes.append("split its lines at blanks; see " + option("delimiter"))
    elif spec.bad_rows == "skip" and rows:
        width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    names = numbered(width)
    return Layout(
        delimiter,
        names,
        find_columns(spec, names, "line 1: ", describe_row(names, rows[0].cells) if rows else ""),
        ragged=delimiter == WHITESPACE,
        notes=tuple(notes),
    )


def _delimiter_of(text: str, tables: dict[str, list[_Row]], spec: Spec, usual: str | None) -> str:
    """The delimiter of a file with no header: a mark that each row has as often, or blanks."""
    by_blanks = [row.cells for row in tables[WHITESPACE] if not row.remark]
    lines = _first_lines(text, spec)
    if lines and all(map(_WEB_LOG.match, lines[:-1] or lines)) and not usual:
        return WHITESPACE
    spaced = bool(by_blanks) and all(len(cells) > 1 for cells in by_blanks)
    for delimiter, rows in tables.items():
        if delimiter == WHITESPACE or not rows:
            continue
        width, count = Counter(len(row.cells) for row in rows).most_common(1)[0]
        steady = width > 1 and count >= len(rows) * (0.9 if spaced and delimiter != usual else 0.5)
        # In prose, a mark has a blank after it, and blanks far outnumber marks.
        prose = all(
            line.count(f"{delimiter} ") == line.count(delimiter) and line.count(" ") > 2 * width
            for line in lines
        )
        if steady and delimiter == "," != usual and any(map(_MILLISECONDS.match, lines)):
            problem = f"a comma in {show(lines[0])} could end a cell or come before milliseconds"
            choices = option("delimiter", ",") + " or " + option("delimiter", WHITESPACE)
            raise InputError(f"line 1: {problem}; pass " + choices)
        if steady and (delimiter in (usual, "\t") or not prose):
            return delimiter
    if spaced and (set(spec.columns) != {"1"} or all(map(_ADDRESS_OR_TIME.match, lines))):
        return WHITESPACE
    if spaced and lines and not usual:
        problem = f"line 1: {show(lines[0])} could be one column or several"
        split = "; pass " + option("delimiter", WHITESPACE)
        whole = ", or drop " + option("key") + " and " + option("no_header")
        raise InputError(problem + split + whole + " to count whole lines")
    return usual or ","
