"""Bytes as blocks of whole lines in UTF-8. Bad bytes stay, as most are in unused columns."""

import codecs
import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from ..._base import extension
from ..._base.messages import Text, option
from ..._base.types import Host
from ..._columns.keys.ragged import Ragged
from .. import streams
from ..errors import InputError
from ..spec import Spec
from ..streams import Stream
from ..summary import Summary

MAX_LINE = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE_END = re.compile(b"[\r\n]")
_BAD = re.compile("[\ud800-\udfff]+")

codecs.register_error("gpu_sparse.mark", lambda error: ("\udcff", error.end))


class LongLine(InputError):
    """The line after the last block is too long. Whoever counts the lines says which it is."""

    @staticmethod
    def at(line: int) -> InputError:
        """The error for a line, or a quoted cell, past the limit."""
        problem = f"line {line}: longer than the limit of 1 MiB, or a quote is never closed"
        return InputError(problem + "; see " + option("bad_rows"))


def no_columns(what: str) -> InputError:
    """The error for columns that were asked of a file that has none."""
    return InputError(f"{what} has no columns for " + option("key") + " or " + option("weight"))


def encoding_of(head: bytes, given: str | None) -> str:
    """A file's encoding: by a byte-order mark, or as given, or by where the zero bytes are."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if given:
        return codecs.lookup(given).name
    for name, high, low in (
        ("utf-16-le", head[1::2], head[::2]),
        ("utf-16-be", head[::2], head[1::2]),
    ):
        if len(head) >= 4 and high.count(0) > 0.7 * len(high) and low.count(0) < 0.3 * len(low):
            return name
    return "utf-8"


def as_text(data: bytes) -> str:
    """A block as text, with each bad byte as a surrogate."""
    return data.decode(errors="surrogateescape")


def as_bytes(text: str) -> bytes:
    """The inverse of `as_text`."""
    return text.encode(errors="surrogateescape")


def fault_in(cell: str, encoding: str) -> Text | None:
    """What is wrong with the bytes of a cell that is used, if anything."""
    if "\0" in cell:
        advice = " (see " + option("encoding") + ", " + option("input_format") + ")"
        return f"a NUL character, so this is not text in {encoding}" + advice
    if cell.isascii() or not (bad := _BAD.search(cell)):
        return None
    raw = encoding == "utf-8" and min(bad[0]) >= "\udc80" and max(bad[0]) <= "\udcff"
    which = f"bytes {as_bytes(bad[0])!r}" if raw else "some bytes"
    advice = " (name the file's encoding, as in " + option("encoding", "cp1252") + ")"
    return f"{which} are not valid {encoding}" + advice


def is_text(column: Ragged) -> bool:
    """Whether no cell of a column has such a fault."""
    if not len(column.data) or (column.data.view(np.int8).min() > 0):
        return True
    try:
        return "\0" not in str(column.data.data, "utf-8")
    except UnicodeDecodeError:
        return False


def plain_numbers(column: Ragged) -> Host | None:
    """Cells of digits, perhaps with a minus and a point, as int64 or float64. None for others."""
    wholes, reals = np.empty(len(column), np.int64), np.empty(len(column))
    found = extension.native and extension.native.plain_numbers(
        column.offsets, column.data, wholes, reals
    )
    return wholes if found == 1 else reals if found == 2 else None


def utf8_chunks(stream: Stream, encoding: str) -> Iterator[bytes]:
    """All of a stream in UTF-8, without a byte-order mark, as it arrives."""
    decoder, raw, first = codecs.getincrementaldecoder(encoding)("gpu_sparse.mark"), b"-", True
    while raw:
        data = raw = stream.read_some(streams.BLOCK_BYTES)
        if encoding != "utf-8":
            try:
                data = as_bytes(decoder.decode(raw, final=not raw))
            except UnicodeError as error:
                raise InputError(f"this is not text in {encoding} ({error})") from None
        if data:
            yield data.removeprefix(codecs.BOM_UTF8) if first else data
            first = False


def whole_lines(chunks: Iterator[bytes], spec: Spec, summary: Summary) -> Iterator[bytes]:
    """The same bytes, cut only after line ends. A long line that may be skipped becomes blank."""
    carry, dropping = b"", False
    for chunk in chunks:
        data, start = carry + chunk, 0
        while dropping or start + MAX_LINE < len(data):
            if dropping:
                found = _LINE_END.search(data, start)
                data, dropping = data[:start] + (data[found.start() :] if found else b""), not found
                if dropping:
                    break
            elif end := _last_line_end(data, start, start + MAX_LINE + 1):
                start = end
            elif dropping := spec.bad_rows == "skip":
                spec.bad_row(summary, "a line is longer than the limit of 1 MiB")
            else:
                yield data[:start]
                raise LongLine
        # A final CR may be half of a CRLF, so it waits for the next block.
        end = _last_line_end(data, 0, len(data) - data.endswith(b"\r"))
        if end:
            yield data[:end]
        carry = data[end:]
    if carry:
        yield carry


def _last_line_end(data: bytes, start: int, stop: int) -> int:
    feed = data.rfind(b"\n", start, stop)
    return max(feed, data.rfind(b"\r", max(start, feed), stop)) + 1


def _next_line_start(file: BinaryIO, place: int) -> int:
    file.seek(max(0, place - 1))
    if place and len(file.readline(MAX_LINE + 1)) > MAX_LINE:
        raise LongLine
    return file.tell()


def span_chunks(stream: Stream, start: int, stop: int, is_lines: bool = False) -> Iterator[bytes]:
    """The lines of a plain file that begin from byte `start` to before `stop`.

    If the span `is_lines`, its ends are known to be those of lines.
    """
    file = stream.source
    edges = [edge if is_lines else _next_line_start(file, edge) for edge in (start, stop)]
    file.seek(edges[0])
    while data := file.read(max(0, min(streams.BLOCK_BYTES, edges[1] - file.tell()))):
        yield data.removeprefix(codecs.BOM_UTF8) if file.tell() == len(data) else data
