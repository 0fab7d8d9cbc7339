"""Files, archives and standard input as streams of plain bytes."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import select
import shutil
import stat
import sys
import tarfile
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from .errors import InputError

BLOCK_BYTES = 2**21
_HEAD = 64
_PATIENCE = 0.1  # seconds for which a slow pipe may add to a block
_STALL = 1.0  # seconds of silence after which a pipe is judged by what it has sent
_MOST_LAYERS = 4
_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"7z\xbc\xaf\x27\x1c": "a 7z archive; unpack it first",
    b"Rar!\x1a\x07": "a RAR archive; unpack it first",
    b"\x04\x22\x4d\x18": "compressed with LZ4; pipe it through lz4cat",
    b"\xff\x06\x00\x00sNaPpY": "compressed with Snappy; unpack it first",
    b"SQLite format 3\0": "an SQLite database; export a table as CSV",
    b"Obj\x01": "an Avro file; convert it to Parquet",
    b"\x89HDF\r\n": "an HDF5 file; convert it to Parquet",
    b"%PDF-": "a PDF document",
    **dict.fromkeys(
        [b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\n\r\r\n"],
        "a packet capture; pipe its fields in from tshark",
    ),
}


class CutShort(InputError):
    """Compressed data that is damaged, or that has not all been written yet."""


class Stream(io.RawIOBase):
    """A binary stream whose first bytes are known in advance. `read` is short only at the end."""

    def __init__(
        self, source: Any, name: str, advance: Callable[[int], object] = int, packing: str = ""
    ) -> None:
        self.source, self.name, self._advance, self._packing = source, name, advance, packing
        self._pipe = None if packing else _pipe_of(source)
        #: Whether `source` is the file itself, with any part of it in reach.
        self.direct = not packing and self._pipe is None and source.seekable() and not source.tell()
        self.head = b""
        while len(self.head) < _HEAD and b"\n" not in self.head and (more := self._fetch(_HEAD)):
            self.head += more
        self._unread = self.head

    def _fetch(self, size: int) -> bytes:
        try:
            data: bytes = (
                self.source.read(size) if self._pipe is None else _arrived(self._pipe, size)
            )
        except _DAMAGE as error:
            if not self._packing:
                raise
            raise CutShort(f"the {self._packing} data is damaged or cut short ({error})") from None
        self._advance(len(data))
        return data

    def ahead(self, size: int) -> bytes:
        """Up to `size` of the first bytes, of those that a pipe has sent. They stay unread."""
        if len(self._unread) < size and not self.stalls(0):
            self._unread += self._fetch(size - len(self._unread))
        return self._unread[:size]

    def stalls(self, patience: float = _STALL) -> bool:
        """Whether this is a pipe that stays silent for that many seconds more."""
        if self._pipe is None or os.name != "posix" or (patience and self._unread):
            return False
        return not select.select([self._pipe], [], [], patience)[0]

    def readable(self) -> bool:
        return True

    def read_some(self, size: int) -> bytes:
        """Up to `size` bytes, without waiting for a slow pipe to fill them. Empty at the end."""
        known, self._unread = self._unread[:size], self._unread[size:]
        if known and self._pipe is not None:
            return known
        return known + self._fetch(size - len(known))

    def read(self, size: int = BLOCK_BYTES) -> bytes:
        parts = []
        while size and (part := self.read_some(size)):
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    @contextlib.contextmanager
    def as_file(self) -> Iterator[BinaryIO]:
        """For formats whose index is at their end: the file, or else a temporary copy of it."""
        if self.direct:
            self.source.seek(0)
            yield self.source
            return
        with tempfile.TemporaryFile() as file:
            shutil.copyfileobj(self, file)
            file.seek(0)
            yield file


def _pipe_of(source: Any) -> int | None:
    """The descriptor of a pipe, socket or terminal."""
    with contextlib.suppress(OSError, ValueError):
        if not stat.S_ISREG(os.fstat(source.fileno()).st_mode):
            return int(source.fileno())
    return None


def _arrived(pipe: int, size: int) -> bytes:
    parts = [os.read(pipe, size)]
    deadline, size = time.monotonic() + _PATIENCE, size - len(parts[0])
    while parts[-1] and size and os.name == "posix" and (left := deadline - time.monotonic()) > 0:
        if select.select([pipe], [], [], left)[0]:
            parts.append(os.read(pipe, size))
            size -= len(parts[-1])
    return b"".join(parts)


def _zstd(stream: Stream) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(pa.PythonFile(stream, "r"), "zstd")


#: Each is undone a block at a time, so memory does not grow with how far the data expands.
_PACKINGS: dict[str, tuple[tuple[bytes, ...], Callable[[Any], Any]]] = {
    "gzip": ((b"\x1f\x8b",), lambda stream: gzip.GzipFile(fileobj=stream, mode="rb")),
    "bzip2": (
        tuple(b"BZh%d%s" % (n, m) for n in range(1, 10) for m in (b"1AY", b"\x17rE")),
        bz2.BZ2File,
    ),
    "xz": ((b"\xfd7zXZ",), lzma.LZMAFile),
    "zstd": ((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"), _zstd),
}


def open_streams(path: str, advance: Callable[[int], object] = int) -> Iterator[Stream]:
    """A file or "-" with its compression undone, or each file in a zip or tar archive.

    `advance` hears of the bytes read.
    """
    with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as file:
        yield from unpacked(Stream(file, path, advance))


def unpacked(stream: Stream, layers: int = _MOST_LAYERS) -> Iterator[Stream]:
    """The same for an open stream."""
    if not layers:
        raise InputError("this is compressed too many times over")
    for packing, (magics, undo) in _PACKINGS.items():
        if stream.head.startswith(magics):
            name, suffix = os.path.splitext(stream.name)  # noqa: PTH122
            inner = Stream(
                undo(stream), name if suffix.lower() in _SUFFIXES else stream.name, packing=packing
            )
            yield from unpacked(inner, layers - 1)
            return
    for magic, what in _UNREAD.items():
        if stream.head.startswith(magic):
            raise InputError(f"this is {what}")
    if stream.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        members = _zip_members(stream)
    elif stream.ahead(512)[257:263] in (b"ustar\0", b"ustar "):
        members = _tar_members(stream)
    else:
        yield stream
        return
    for member in members:
        if table := table_format(member.name.split("/")):
            raise InputError(f"this archive holds {table}; unpack it first")
        if not (re.search(r"(^|/)\.[^/.]", member.name) or "__MACOSX" in member.name):
            yield from unpacked(member, layers - 1)


def table_format(parts: Sequence[str]) -> str | None:
    """The kind of table that keeps a file at this path, among files that it no longer uses."""
    if "_delta_log" in parts:
        return "a Delta table"
    if "_spark_metadata" in parts:
        return "a Spark stream's output"
    if ".hoodie" in parts:
        return "a Hudi table"
    iceberg = "metadata" in parts and parts[-1].endswith(".metadata.json")
    return "an Iceberg table" if iceberg else None


def _tar_members(stream: Stream) -> Iterator[Stream]:
    try:
        with tarfile.open(fileobj=stream, mode="r|") as archive:
            for member in archive:
                if member.islnk():
                    raise InputError(f"{member.name} is a hard link; unpack the tar archive first")
                if member.isfile():
                    yield Stream(archive.extractfile(member), member.name, packing="tar")
    except tarfile.TarError as error:
        raise InputError(f"this tar archive cannot be read ({error})") from None


def _zip_members(stream: Stream) -> Iterator[Stream]:
    with stream.as_file() as file:
        try:
            archive = zipfile.ZipFile(file)
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                raise InputError("this is an Excel workbook or another document; save it as CSV")
            for member in archive.infolist():
                if not member.is_dir():
                    yield Stream(archive.open(member), member.filename, packing="zip")
        except (zipfile.BadZipFile, RuntimeError, UnicodeError) as error:
            raise InputError(
                f"this zip archive or Excel workbook cannot be read ({error})"
            ) from None
