"""The saved form of a sketch. docs/format.md specifies it, and every later release must read it."""

import contextlib
import dataclasses
import hashlib
import io
import json
import math
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._backends import Backend, to_host
from .._plan import LAYOUTS, Plan, Tuning
from .._schemes import planner
from .._support.checks import show
from .._support.files import replacing
from .._support.types import Host
from .history import History
from .measurements import Measurements, largest

MAGIC = b"\x89GSK\r\n\x1a\n"
VERSION = 1
_PREFIX = struct.Struct("<8sII")  # magic, version, header length
_FRAME = struct.Struct("<BI")  # encoding, length
_STORED, _DEFLATED = 0, 1
_FRAME_ROWS = 2**20
_MOST_HEADER = 2**16
_DIGEST = 32


class _Bad(ValueError):
    """A file that cannot be loaded, with the reason."""


def _damaged(detail: str) -> _Bad:
    return _Bad(f"the sketch is damaged: {detail}")


def _header(plan: Plan, history: History) -> dict[str, Any]:
    fields = dataclasses.asdict(plan) | {"n": str(plan.n), "seed": str(plan.seed)}
    fields = {name: list(v) if isinstance(v, tuple) else v for name, v in fields.items()}
    # int64 never rounds, and without a history its bytes do not depend on how it was batched.
    return {
        "plan": fields,
        "history": None if plan.dtype == "int64" else dataclasses.asdict(history),
    }


def _pack(rows: Host) -> bytes:
    """One frame: a bitmap of the rows that are not zero, then those rows."""
    nonzero = rows != 0
    data = rows[nonzero].astype(rows.dtype.newbyteorder("<"), copy=False).tobytes()
    # Arbitrary floats do not compress, and finding that out from a sample is much quicker.
    sample = data[: 2**16]
    dense = len(data) > len(rows) and len(zlib.compress(sample, 1)) > 0.9 * len(sample)
    body: bytes = np.packbits(nonzero, bitorder="little").tobytes() + data
    if not dense:
        body = zlib.compress(body, 1)
    return _FRAME.pack(_STORED if dense else _DEFLATED, len(body)) + body


def encode(store: Measurements) -> Iterator[bytes]:
    """The saved form, a piece at a time."""
    header = json.dumps(_header(store.plan, store.history), sort_keys=True, separators=(",", ":"))
    piece = _PREFIX.pack(MAGIC, VERSION, len(header)) + header.encode()
    digest = hashlib.sha256(piece)
    yield piece + digest.digest()
    digest.update(digest.digest())
    for start in range(0, store.plan.rows, _FRAME_ROWS):
        piece = _pack(to_host(store.y[start : start + _FRAME_ROWS]))
        digest.update(piece)
        yield piece
    yield digest.digest()


def save(store: Measurements, path: str | os.PathLike[str]) -> None:
    """Write a file atomically."""
    with replacing(path) as file:
        file.writelines(encode(store))


@contextlib.contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator["_Reader"]:
    with Path(path).open("rb") as file:
        try:
            yield _Reader(file if file.seekable() else io.BytesIO(file.read()))
        except _Bad as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None


def load(path: str | os.PathLike[str], backend: Backend) -> Measurements:
    """Read a file."""
    with _reading(path) as reader:
        return reader.read(backend)


def plan_in(path: str | os.PathLike[str]) -> Plan:
    """A file's plan, from its header alone."""
    with _reading(path) as reader:
        return reader.read_header()[0]


def decode(data: bytes, backend: Backend) -> Measurements:
    """Read bytes."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"data must be bytes, got {show(data)}; load() opens a file")
    return _Reader(io.BytesIO(data)).read(backend)


class _Reader:
    """Checks the whole file first, in bounded memory, and only then allocates the sketch."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._digest = file, hashlib.sha256()

    def read(self, backend: Backend) -> Measurements:
        plan, history = self.read_header()
        start = self._file.tell()
        for _ in self._frames(plan):
            pass
        self._check_digest("its contents")
        if self._file.read(1):
            raise _damaged("there are extra bytes after its end")

        self._file.seek(start)
        store = Measurements.empty(plan, backend)
        store.history = history
        with backend.session():
            for part, encoding, body in self._frames(plan):
                rows = _unpack(encoding, body, part.stop - part.start, np.dtype(plan.dtype))
                peak = largest(rows)
                if not peak <= store.limit:
                    raise _damaged("a measurement is out of range")
                if peak:
                    store.y[part] = backend.take(rows)
                    store.bound = max(store.bound, float(peak))
        return store

    def _take(self, size: int) -> bytes:
        data = self._file.read(size)
        if len(data) < size:
            raise _Bad(f"the sketch is truncated: it ends after {self._file.tell():,} bytes")
        self._digest.update(data)
        return data

    def _check_digest(self, what: str) -> None:
        expected = self._digest.digest()
        if self._take(_DIGEST) != expected:
            raise _damaged(f"the checksum does not match {what}")

    def read_header(self) -> tuple[Plan, History]:
        if not MAGIC.startswith(self._file.read(len(MAGIC))):
            raise _Bad("this is not a gpu_sparse sketch, or its first bytes are damaged")
        self._file.seek(0)
        _, version, size = _PREFIX.unpack(self._take(_PREFIX.size))
        if size > _MOST_HEADER:
            raise _damaged(f"its header claims {size:,} bytes")
        text = self._take(size)
        self._check_digest("its header")
        if version > VERSION:
            raise _newer("format version", version, VERSION)
        try:
            return _parse_header(version, json.loads(text))
        except _Bad:
            raise
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
            raise _damaged(f"its header is not valid ({show(str(error))})") from None

    def _frames(self, plan: Plan) -> Iterator[tuple[slice, int, bytes]]:
        for start in range(0, plan.rows, _FRAME_ROWS):
            encoding, size = _FRAME.unpack(self._take(_FRAME.size))
            if size > 9 * _FRAME_ROWS:
                raise _damaged(f"a frame claims {size:,} bytes")
            yield slice(start, min(start + _FRAME_ROWS, plan.rows)), encoding, self._take(size)


def _newer(what: str, found: int, known: int) -> _Bad:
    return _Bad(
        f"the sketch has {what} {show(found)}, newer than the {known} that this release reads; "
        "upgrade gpu_sparse"
    )


def _parse_header(version: int, header: Any) -> tuple[Plan, History]:
    given = header["plan"]
    if given["layout"] > LAYOUTS:
        raise _newer("layout", given["layout"], LAYOUTS)
    numbers = {"n": int(given["n"]), "seed": int(given["seed"])}
    plan = planner.resolve(**given | numbers | {"tuning": Tuning(**given["tuning"])})
    history = History() if plan.dtype == "int64" else History(**header["history"])
    if not (
        all(type(size) is float and 0 <= size < math.inf for size in (history.mass, history.least))
        and type(history.whole) is bool
        and type(history.steps) is int
        and 0 <= history.steps < 2**63
    ):
        raise _damaged("its history is out of range")
    if version != VERSION or header != _header(plan, history):
        raise _damaged("its sizes are not the ones that its arguments give")
    return plan, history


def _unpack(encoding: int, body: bytes, count: int, dtype: np.dtype[Any]) -> Host:
    bitmap = -(-count // 8)
    if encoding == _DEFLATED:
        inflater = zlib.decompressobj()
        try:
            body = inflater.decompress(body, bitmap + count * dtype.itemsize + 1)
        except zlib.error as error:
            raise _damaged(f"a frame does not decompress ({error})") from None
        if not inflater.eof or inflater.unused_data:
            raise _damaged("a frame has the wrong length")
    elif encoding != _STORED:
        raise _damaged(f"a frame has the unknown encoding {encoding}")
    marks = np.frombuffer(body[:bitmap], np.uint8)
    nonzero = np.unpackbits(marks, count=count, bitorder="little").view(bool)
    if len(body) != bitmap + np.count_nonzero(nonzero) * dtype.itemsize:
        raise _damaged("a frame has the wrong length")
    rows = np.zeros(count, dtype)
    rows[nonzero] = np.frombuffer(body, dtype.newbyteorder("<"), offset=bitmap)
    return rows
