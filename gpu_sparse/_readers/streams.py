"""Files and standard input as bytes, and bytes as blocks of whole lines in UTF-8."""

import codecs
import contextlib
import gzip
import io
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .spec import InputError

BLOCK_BYTES = 3 * 2**22  # the more rows at a time, the more repeats are added up first
MAX_LINE = 2**20
_HEAD = 64

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; extract it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it into standard input",
    b"\xfd7zXZ": "compressed with xz; decompress it into standard input",
    b"BZh91AY": "compressed with bzip2; decompress it into standard input",
}


class Stream(io.RawIOBase):
    """A binary stream whose first bytes are known in advance. `read` is short only at the end."""

    def __init__(self, source: Any, advance: Callable[[int], object] = int) -> None:
        self._source, self._advance = source, advance
        self.head = self._unread = self._fetch(_HEAD)

    def _fetch(self, size: int) -> bytes:
        try:
            data: bytes = self._source.read(size)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"the gzip data is damaged or cut short ({error})") from None
        self._advance(len(data))
        return data

    def readable(self) -> bool:
        return True

    def read(self, size: int = BLOCK_BYTES) -> bytes:
        known, self._unread = self._unread[:size], self._unread[size:]
        return known + self._fetch(size - len(known))


@contextlib.contextmanager
def open_stream(path: str, advance: Callable[[int], object] = int) -> Iterator[Stream]:
    """A file, or standard input for "-", with gzip undone. `advance` hears of the bytes read."""
    with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as file:
        stream = Stream(file, advance)
        if stream.head.startswith(b"\x1f\x8b"):
            stream = Stream(gzip.GzipFile(fileobj=stream, mode="rb"))
        for magic, what in _FOREIGN.items():
            if stream.head.startswith(magic):
                raise InputError(f"this is {what}")
        yield stream


def _encoding(head: bytes, given: str | None) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if given:
        return codecs.lookup(given).name
    for name, high_bytes in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if len(head) >= 4 and high_bytes.count(0) > 0.7 * len(high_bytes):
            return name
    return "utf-8"


def count_lines(data: bytes) -> int:
    """The line ends in UTF-8 text: LF, CRLF or a lone CR."""
    count = data.count(b"\n")
    return count + data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else count


def too_long(line: int) -> InputError:
    """The error for a line, or a quoted field, past the limit."""
    return InputError(f"line {line}: longer than the limit of 1 MiB, or a quote is never closed")


def text_blocks(stream: Stream, encoding: str | None) -> Iterator[tuple[int, bytes]]:
    """Valid UTF-8 without a byte-order mark, in blocks of whole lines, each with its first line."""
    name = _encoding(stream.head, encoding)
    decoder = codecs.getincrementaldecoder(name)()
    line, carry = 1, b""
    while True:
        raw = stream.read(BLOCK_BYTES)
        last = len(raw) < BLOCK_BYTES
        if name == "utf-8" and raw.isascii() and not decoder.getstate()[0]:
            data = carry + raw
        else:
            data = carry + _transcode(decoder, raw, last, name, line + count_lines(carry))
        if line == 1:
            data = data.removeprefix(codecs.BOM_UTF8)
        if (nul := data.find(b"\0")) >= 0:
            raise InputError(
                f"line {line + count_lines(data[:nul])}: a NUL character, so this is not text in "
                f"{name}; see --encoding and --input-format"
            )
        _check_lengths(data, line)
        # A final CR may be half of a CRLF, so it waits for the next block.
        end = len(data) if last else max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        if end:
            block = data[:end]
            yield line, block
            line += count_lines(block)
        if last:
            return
        carry = data[end:]


def _transcode(
    decoder: codecs.IncrementalDecoder, raw: bytes, last: bool, name: str, line: int
) -> bytes:
    try:
        return decoder.decode(raw, final=last).encode()
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, "replace").encode()
        raise InputError(
            f"line {line + count_lines(before)}: bytes {error.object[error.start : error.end]!r}"
            f" are not valid {name}; name the file's encoding, for example --encoding cp1252"
        ) from None


def _check_lengths(data: bytes, line: int) -> None:
    start = 0
    while start + MAX_LINE < len(data):
        stop = start + MAX_LINE + 1
        end = max(data.rfind(b"\n", start, stop), data.rfind(b"\r", start, stop))
        if end < 0:
            raise too_long(line + count_lines(data[:start]))
        start = end + 1
