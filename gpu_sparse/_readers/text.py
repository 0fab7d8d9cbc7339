"""Bytes as blocks of whole lines in UTF-8. Bad bytes stay, as most are in unused columns."""

import codecs
import re
from collections.abc import Iterator

from . import streams
from .spec import InputError
from .streams import Stream

MAX_LINE = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BAD = re.compile("[\ud800-\udfff]+")

codecs.register_error("gpu_sparse.mark", lambda error: ("\udcff", error.end))


class LongLine(InputError):
    """The line after the last block is too long. Whoever counts the lines says which it is."""

    @staticmethod
    def at(line: int) -> InputError:
        """The error for a line, or a quoted cell, past the limit."""
        return InputError(
            f"line {line}: longer than the limit of 1 MiB, or a quote is never closed"
        )


def encoding_of(head: bytes, given: str | None) -> str:
    """By a byte-order mark, or as given, or by where the zero bytes are."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if given:
        return codecs.lookup(given).name
    for name, high_bytes in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if len(head) >= 4 and high_bytes.count(0) > 0.7 * len(high_bytes):
            return name
    return "utf-8"


def as_text(data: bytes) -> str:
    """A block as text, with each bad byte as a surrogate."""
    return data.decode(errors="surrogateescape")


def as_bytes(text: str) -> bytes:
    """The inverse of `as_text`."""
    return text.encode(errors="surrogateescape")


def checked_cell(cell: str, encoding: str, place: str) -> bytes:
    """A cell that is used, in UTF-8. Raises if it has bad bytes."""
    if "\0" in cell:
        raise InputError(
            f"{place}: a NUL character, so this is not text in {encoding}; "
            "see --encoding and --input-format"
        )
    if not cell.isascii() and (bad := _BAD.search(cell)):
        which = (
            f"bytes {as_bytes(bad[0])!r}"
            if encoding == "utf-8" and min(bad[0]) >= "\udc80" and max(bad[0]) <= "\udcff"
            else "some bytes"
        )
        raise InputError(
            f"{place}: {which} are not valid {encoding}; name the file's encoding, "
            "for example --encoding cp1252"
        )
    return cell.encode()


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


def whole_lines(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """The same bytes, cut only after line ends."""
    carry = b""
    for chunk in chunks:
        data, start = carry + chunk, 0
        while start + MAX_LINE < len(data):
            end = _last_line_end(data, start, start + MAX_LINE + 1)
            if not end:
                yield data[:start]
                raise LongLine
            start = end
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


def span_chunks(stream: Stream, start: int, stop: int) -> Iterator[bytes]:
    """The lines of a plain file that begin from byte `start` to before `stop`."""
    file, edges = stream.source, []
    for edge in start, stop:
        file.seek(max(0, edge - 1))
        if edge and len(file.readline(MAX_LINE + 1)) > MAX_LINE:
            raise LongLine
        edges.append(file.tell())
    file.seek(edges[0])
    while data := file.read(max(0, min(streams.BLOCK_BYTES, edges[1] - file.tell()))):
        yield data.removeprefix(codecs.BOM_UTF8) if file.tell() == len(data) else data
