"""JSON Lines, and one JSON array of objects. Numbers keep all their digits."""

import codecs
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from .._keys.ragged import Ragged
from .._support.checks import show
from .spec import InputError, Rows, Spec, Summary, find_columns, match_column
from .streams import Stream
from .text import (
    MAX_LINE,
    LongLine,
    as_text,
    checked_cell,
    encoding_of,
    span_chunks,
    utf8_chunks,
    whole_lines,
)

_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)
_BLANKS = re.compile(r"[ \t\r\n]*")
_ABSENT = object()
_Records = Iterator[list[tuple[str, Any]]]  # runs of values, each with its place


def read_json(
    stream: Stream, spec: Spec, summary: Summary, span: tuple[int, int] | None
) -> Iterator[Rows]:
    """The wanted fields of each object. A name with dots may be a path into nested objects."""
    encoding = encoding_of(stream.head, spec.encoding)
    chunks, first = utf8_chunks(stream, encoding), b""
    while not first.strip() and len(first) < MAX_LINE and (more := next(chunks, b"")):
        first += more
    chunks = itertools.chain([first], chunks)
    if first.lstrip().startswith(b"["):
        if span:
            raise InputError("an array cannot be read in pieces")
        records = _array(chunks)
    else:
        records = _lines(span_chunks(stream, *span) if span else chunks, spec, summary)
    unseen, example = set(spec.columns), None
    for run in records:
        rows, places = [], []
        for place, record in run:
            if not isinstance(record, dict):
                spec.bad_row(summary, f"{place}: expected a JSON object")
                continue
            values, example = [_field(record, name) for name in spec.columns], example or record
            if not spec.key or (spec.empty == "error" and _ABSENT in values):
                try:
                    find_columns(spec, list(_paths(record)), f"{place}: ")
                except InputError as error:
                    raise InputError(f"{error}{'; see --empty' * bool(spec.key)}") from None
            if unseen:
                unseen -= {n for n, v in zip(spec.columns, values, strict=True) if v is not _ABSENT}
            if (
                nested := next(
                    (
                        n
                        for n, v in zip(spec.columns, values, strict=True)
                        if isinstance(v, list | dict)
                    ),
                    None,
                )
            ) is not None:
                spec.bad_row(
                    summary, f"{place}: {show(nested)} holds a list or an object, not one value"
                )
                continue
            rows.append(
                [
                    _cell(value, i >= len(spec.key) or not spec.keep_spaces, encoding, place)
                    for i, value in enumerate(values)
                ]
            )
            places.append(place)
        if rows:
            yield Rows.of(
                spec, list(map(Ragged.of_items, zip(*rows, strict=True))), places.__getitem__
            )
    if unseen and example is not None:  # a misspelt name must not pass as a gap in every row
        find_columns(Spec(key=tuple(sorted(unseen))), list(_paths(example)))


def _cell(value: Any, trim: bool, encoding: str, place: str) -> bytes:
    if value is None or value is _ABSENT:
        return b""
    text = json.dumps(value) if isinstance(value, bool) else value.strip() if trim else value
    try:
        return text.encode()
    except UnicodeEncodeError:
        return checked_cell(text, encoding, place)


def _field(record: Any, name: str) -> Any:
    """By its whole name if there is such a field, and otherwise as a path."""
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


def _paths(record: dict[str, Any], depth: int = 8) -> Iterator[str]:
    for name, value in record.items():
        if isinstance(value, dict) and value and depth:
            yield from (f"{name}.{path}" for path in _paths(value, depth - 1))
        else:
            yield name


def _lines(chunks: Iterator[bytes], spec: Spec, summary: Summary) -> _Records:
    line = 0
    try:
        for block in whole_lines(chunks):
            run = []
            for data in block.splitlines():
                line, text = line + 1, as_text(data).removeprefix("\ufeff")
                if spec.comment and text.startswith(spec.comment):
                    summary.skipped["with a comment"] += 1
                elif text.strip():
                    try:
                        run.append((f"line {line}", _DECODER.decode(text)))
                    except (ValueError, RecursionError) as error:
                        cause = getattr(error, "msg", "nested too deeply")
                        spec.bad_row(summary, f"line {line}: not valid JSON ({cause})")
            yield run
    except LongLine:
        raise LongLine.at(line + 1) from None


def _array(chunks: Iterator[bytes]) -> _Records:
    """An item at a time, so that the array may be of any length and on one line."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    # What may come next: these marks, and with "v" a value.
    text, count, expected, cause = "", 0, "[", "it ends too soon"
    for chunk in chunks:
        text, at, run = text + decoder.decode(chunk), 0, []
        while (at := _BLANKS.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            if (
                text[at] in "[]," and text[at] in expected
            ):  # a bracket or a comma; joined files have an array each
                expected, at = {"[": "]v", ",": "v", "]": "["}[text[at]], at + 1
                continue
            if "v" not in expected:
                raise InputError(
                    f"after item {count}: not valid JSON (unexpected {show(text[at])})"
                )
            try:
                record, end = _DECODER.raw_decode(text, at)
            except (ValueError, RecursionError) as error:
                cause = getattr(error, "msg", "nested too deeply")
                break
            if end == len(text) and not isinstance(record, dict):
                break  # a number may go on in the next chunk
            at, count, expected = end, count + 1, ",]"
            run.append((f"item {count}", record))
        yield run
        if len(text := text[at:]) > MAX_LINE:
            raise InputError(
                f"item {count + 1}: longer than the limit of 1 MiB, or not valid JSON ({cause})"
            )
    if expected != "[":
        raise InputError(f"item {count + 1}: not valid JSON ({cause})")
