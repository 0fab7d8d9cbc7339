"""JSON objects: one a line, one after another, or in an array. Numbers keep all their digits."""

import codecs
import itertools
import json
import re
from collections.abc import Iterator

from ..._base.checks import show
from ..._base.messages import Text, option
from ..._columns.keys.ragged import Ragged
from ..column_names import describe_row, find_columns, match_column
from ..errors import InputError
from ..runs import Rows, counting
from ..spec import Spec
from ..summary import Cause, Summary
from ..text.lines import (
    MAX_LINE,
    LongLine,
    as_text,
    encoding_of,
    fault_in,
    span_chunks,
    utf8_chunks,
    whole_lines,
)
from .base import Format, Reading

_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)
_BLANKS = re.compile(r"[ \t\r\n]*")
_ABSENT = object()
_QUICK = 2**14  # bytes in a block that repay loading Arrow
_Records = Iterator[Rows | list[tuple[str, object]]]  # runs of values, each with its place


def _read(reading: Reading) -> Iterator[Rows]:
    """The wanted fields of each object. A name with dots may be a path into nested objects."""
    stream, spec, summary, span, _, continuation = reading
    encoding = encoding_of(stream.head, spec.encoding)
    chunks, first = utf8_chunks(stream, encoding), b""
    while not first.strip() and len(first) < MAX_LINE and (more := next(chunks, b"")):
        first += more
    chunks = itertools.chain([first], chunks)
    if not _is_by_lines(first):
        if span:
            raise InputError("an array cannot be read in pieces")
        records = _sequence(chunks, spec, summary)
    else:
        first_line = continuation.line if continuation else 1
        lines = span_chunks(stream, *span, is_lines=bool(continuation)) if span else chunks
        records = _lines(lines, spec, summary, first_line)
    unseen, example = set(spec.columns), None
    for run in records:
        if isinstance(run, Rows):
            unseen.clear()
            yield run
            continue
        rows, places, faults = [], [], []
        for place, record in run:
            if not isinstance(record, dict):
                spec.bad_row(summary, f"{place}: expected a JSON object")
                continue
            values, example = [_field(record, name) for name in spec.columns], example or record
            unseen -= {n for n, v in zip(spec.columns, values, strict=True) if v is not _ABSENT}
            # A filter may well leave out the rows that lack a field.
            strict = (spec.empty, spec.bad_rows) == ("error", "error") and not spec.where
            if not spec.key or (strict and _ABSENT in values):
                advice = "; see " + option("empty") if spec.key else ""
                _require(spec, record, f"{place}: ", advice)
            cells = [_cell(value, i, spec, encoding) for i, value in enumerate(values)]
            # A filter may drop a row whose key or weight is bad, but cannot judge a bad cell.
            choosing = cells[len(cells) - len(spec.others) :] if spec.others else cells
            if fault := next((fault for _, fault in choosing if fault), None):
                spec.bad_row(summary, f"{place}: " + fault)
                continue
            rows.append([text for text, _ in cells])
            places.append(place)
            faults.append(next((fault for _, fault in cells if fault), None))
        if rows:
            columns = list(map(Ragged.of_items, zip(*rows, strict=True)))
            yield Rows.of(spec, columns, places.__getitem__).with_faults(faults)
    # A misspelt name must not pass as a gap in every row.
    if unseen and example is not None and (not continuation or continuation.is_first):
        _require(Spec(key=tuple(sorted(unseen))), example, "", "")


def _is_by_lines(start: bytes) -> bool:
    """Whether a file begins with neither an array nor an object of several lines."""
    start = start[:MAX_LINE].removeprefix(codecs.BOM_UTF8)
    return not (re.match(rb"\s*\[\s*([]{]|$)", start) or _spans_lines(as_text(start).lstrip()))


def _spans_lines(text: str) -> bool:
    """Whether the text begins with an object of several lines."""
    try:
        return text.startswith("{") and "\n" in text[: _DECODER.raw_decode(text)[1]]
    except (ValueError, RecursionError):
        return bool(re.match(r"\{[ \r]*\n\s+\"", text))


def _require(spec: Spec, record: dict[str, object], place: str, advice: Text) -> None:
    names = list(_paths(record))
    try:
        find_columns(spec, names, place, describe_row(names, [_field(record, n) for n in names]))
    except InputError as error:
        raise InputError(error.message + advice) from None


def _cell(value: object, number: int, spec: Spec, encoding: str) -> tuple[bytes, Text | None]:
    """The value of one of `spec.columns` as text, or why it is none. A list of one is its item."""
    if isinstance(value, list) and len(value) == 1:
        (value,) = value
    if isinstance(value, list | dict):
        return b"", f"{show(spec.columns[number])} holds a list or an object, not one value"
    if value in (None, _ABSENT):
        return b"", None
    text = value if isinstance(value, str) else json.dumps(value)
    try:
        return (
            text if number < len(spec.key) and spec.keep_spaces else text.strip()
        ).encode(), None
    except UnicodeEncodeError:
        return b"", fault_in(text, encoding)


def _field(record: object, name: str) -> object:
    """A field's value: by its whole name if there is such a field, and otherwise as a path."""
    if isinstance(record, list):
        return record[int(name)] if name.isdecimal() and int(name) < len(record) else _ABSENT
    if not isinstance(record, dict):
        return None if record is None else _ABSENT
    if name in record:
        return record[name]
    names = list(record)
    if len(found := match_column(name, names)) == 1:
        return record[names[found[0]]]
    for dot in (i for i, character in enumerate(name) if character == "."):
        inner = (
            _field(record, name[:dot]) if "." not in name[:dot] else record.get(name[:dot], _ABSENT)
        )
        if inner is not _ABSENT and (value := _field(inner, name[dot + 1 :])) is not _ABSENT:
            return value
    return _ABSENT


def _paths(record: dict[str, object], depth: int = 8) -> Iterator[str]:
    for name, value in record.items():
        if isinstance(value, dict) and value and depth:
            yield from (f"{name}.{path}" for path in _paths(value, depth - 1))
        else:
            yield name


def _lines(chunks: Iterator[bytes], spec: Spec, summary: Summary, first_line: int) -> _Records:
    line = first_line - 1
    try:
        for block in whole_lines(chunks, spec, summary):
            if len(block) >= _QUICK and spec.key:
                from .json_arrow import read_block

                if columns := read_block(block, spec):
                    yield Rows.of(spec, columns, counting("line", line + 1))
                    line += len(columns[0])
                    continue
            run = []
            for data in block.splitlines():
                line, text = line + 1, as_text(data).removeprefix("\ufeff")
                if spec.comment and text.startswith(spec.comment):
                    summary.skipped[Cause.COMMENT] += 1
                    continue
                try:
                    run += [(f"line {line}", value) for value in _values(text.strip("\x1e \t"))]
                except (ValueError, RecursionError) as error:
                    cause = getattr(error, "msg", "nested too deeply")
                    spec.bad_row(summary, f"line {line}: not valid JSON ({cause})")
            yield run
    except LongLine:
        raise LongLine.at(line + 1) from None


def _values(text: str) -> list[object]:
    """The values on a line: usually one, but files are joined without a line end too."""
    values, at = [], 0
    while text[at:].strip():
        value, at = _DECODER.raw_decode(text, _skip_blanks(text, at))
        values.append(value)
    return values


def _skip_blanks(text: str, at: int) -> int:
    found = _BLANKS.match(text, at)
    assert found
    return found.end()


def _sequence(chunks: Iterator[bytes], spec: Spec, summary: Summary) -> _Records:
    """Items of arrays, or objects outside any, one at a time however they lie on lines."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    # What may come next: these marks, and with "v" a value.
    text, count, expected, inside, indent = "", 0, "[v", False, ""
    for chunk in itertools.chain(chunks, [None]):
        text, at, run = text + decoder.decode(chunk or b"", chunk is None), 0, []
        while (at := _skip_blanks(text, start := at)) < len(text):
            if text[at] in "[]," and text[at] in expected:
                inside = text[at] != "]"
                expected, at = {"[": "]v", ",": "v", "]": "[v"}[text[at]], at + 1
                continue
            indent = text[start:at].rpartition("\n")[2] if "\n" in text[start:at] else indent
            try:
                if "v" not in expected:
                    raise json.JSONDecodeError(f"unexpected {show(text[at])}", text, at)
                record, end = _DECODER.raw_decode(text, at)
                if end == len(text) and chunk is not None and not isinstance(record, dict):
                    break  # a number may go on in the next chunk
                run.append((f"item {count + 1}", record))
                expected = ",]" if inside else "[v"
            except (ValueError, RecursionError) as error:
                # The next item begins a line as the others do. Without one, this may be unfinished.
                end = text.find(f"\n{indent}{{", at)
                if end < 0 and chunk is not None and len(text) - at <= MAX_LINE:
                    break
                problem = f"item {count + 1}: not valid JSON ({getattr(error, 'msg', 'too deep')})"
                if end < 0 and (chunk is not None or re.search(r"\}\s*,\s*\{", text[at:])):
                    raise InputError(f"{problem}, or longer than the limit of 1 MiB") from None
                spec.bad_row(summary, problem)
                end, expected, inside = (len(text), "[v", False) if end < 0 else (end, "v", inside)
            at, count = end, count + 1
        text = text[at:]
        yield run
    if inside:
        spec.bad_row(summary, f"item {count + 1}: not valid JSON (it ends too soon)")


JSON = Format(
    name="jsonl",
    read=_read,
    suffixes=(".jsonl", ".ndjson", ".json"),
    text=True,
    divisible=True,
    is_by_lines=_is_by_lines,
)
