"""The saved form of a sketch. docs/format.md specifies it, and every later release must read it."""

import contextlib
import dataclasses
import hashlib
import io
import itertools
import json
import math
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._base.checks import show
from .._base.files import replacing
from .._core.backends import Backend, to_host
from .._core.matrix import blocks_of
from .._core.plan import LAYOUTS, Plan, Tuning
from .._schemes import planner
from . import compression
from .measurements import Measurements, largest
from .placement import select
from .questions import Question
from .rounding import RoundingRecord
from .topk import saved as ledgers
from .topk.counts import Counts, topk_plan

MAGIC = b"\x89GSK\r\n\x1a\n"
VERSION = 3  #: the latest. A `Sketch` with no question is written in version 2.
_SKETCH_VERSION = 2
_PREFIX = struct.Struct("<8sII")  # magic, version, header length
_FRAME = struct.Struct("<BI")  # encoding, length
_FRAME_ROWS = 2**20
_MOST_HEADER = 2**16
_DIGEST = 32


class _Bad(ValueError):
    """A file that cannot be loaded, with the reason."""


def _damaged(detail: str) -> _Bad:
    return _Bad(f"the sketch is damaged: {detail}")


def _header(plan: Plan, rounding: RoundingRecord) -> dict[str, Any]:
    fields = dataclasses.asdict(plan) | {"n": str(plan.n), "seed": str(plan.seed)}
    fields = {name: list(v) if isinstance(v, tuple) else v for name, v in fields.items()}
    # int64 never rounds, and without a record its bytes do not depend on how it was batched.
    return {
        "plan": fields,
        "history": None if plan.dtype == "int64" else dataclasses.asdict(rounding),
    }


def _runs(plan: Plan, version: int) -> Iterator[tuple[slice, tuple[int, int]]]:
    """Each frame's rows, and their shape as cells. Version 1 knows of no stages or cells."""
    start, stages = 0, [(block.stage.rows, block.shape[-1]) for block in blocks_of(plan)]
    for rows, width in stages if version > 1 else [(plan.rows, 1)]:
        for first in range(0, rows // width, _FRAME_ROWS // width):
            count = min(rows // width - first, _FRAME_ROWS // width)
            yield slice(start, start := start + count * width), (count, width)


class Header(NamedTuple):
    """What a file says of itself."""

    plan: Plan
    rounding: RoundingRecord | None  #: of its measurements, if it has any
    ledger: ledgers.Description | None = None  #: if it is a `TopK`
    questions: tuple[Question, ...] = ()

    @property
    def version(self) -> int:
        """The earliest format that can hold it, but for the first."""
        return VERSION if self.ledger or self.questions else _SKETCH_VERSION

    def as_fields(self) -> dict[str, Any]:
        """Its JSON."""
        fields = _header(self.plan, self.rounding or RoundingRecord())
        if self.ledger:
            fields |= {"ledger": self.ledger.as_fields(), "measurements": bool(self.rounding)}
        if self.questions:
            fields["questions"] = [question.as_fields() for question in self.questions]
        return fields


class Contents(NamedTuple):
    """What a file holds."""

    store: Measurements | Counts
    questions: tuple[Question, ...]


def encode(store: Measurements | Counts, questions: tuple[Question, ...]) -> Iterator[bytes]:
    """The saved form, a piece at a time."""
    y = store.rest if isinstance(store, Counts) else store
    description, packed = ledgers.pack(store) if isinstance(store, Counts) else (None, b"")
    described = Header(store.plan, y.rounding if y else None, description, questions)
    header = json.dumps(described.as_fields(), sort_keys=True, separators=(",", ":"))
    piece = _PREFIX.pack(MAGIC, described.version, len(header)) + header.encode()
    digest = hashlib.sha256(piece)
    yield piece + digest.digest()
    digest.update(digest.digest())
    for piece in itertools.chain([packed], _frames_of(y) if y else ()):
        digest.update(piece)
        yield piece
    yield digest.digest()


def _frames_of(store: Measurements) -> Iterator[bytes]:
    for rows, shape in _runs(store.plan, VERSION):
        encoding, body = compression.pack(to_host(store.y[rows]).reshape(shape))
        yield _FRAME.pack(encoding, len(body)) + body


def save(contents: Contents, path: str | os.PathLike[str]) -> None:
    """Write a file atomically."""
    with replacing(path) as file:
        file.writelines(encode(*contents))


@contextlib.contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator["_Reader"]:
    with Path(path).open("rb") as file:
        try:
            yield _Reader(file if file.seekable() else io.BytesIO(file.read()))
        except _Bad as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None


def load(path: str | os.PathLike[str], device: str) -> Contents:
    """Read a file."""
    with _reading(path) as reader:
        return reader.read(device)


def header_in(path: str | os.PathLike[str]) -> Header:
    """A file's header alone."""
    with _reading(path) as reader:
        return reader.read_header()


def header_of(data: bytes) -> Header:
    """The header alone of a sketch's bytes."""
    return _Reader(io.BytesIO(data)).read_header()


def is_intact(data: bytes) -> bool:
    """Whether a sketch's bytes match the checksum that they end in."""
    return hashlib.sha256(memoryview(data)[:-_DIGEST]).digest() == data[-_DIGEST:]


def decode(data: bytes, device: str) -> Contents:
    """Read bytes."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"data must be bytes, got {show(data)}; load() opens a file")
    return _Reader(io.BytesIO(data)).read(device)


class _Reader:
    """Checks the whole file first, in bounded memory, and only then allocates the sketch."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._digest = hashlib.sha256()
        self._length = file.seek(0, os.SEEK_END)
        file.seek(0)

    def read(self, device: str) -> Contents:
        plan, rounding, description, questions = self.read_header()
        packed = self._take(description.packed_bytes) if description else b""
        start = self._file.tell()
        for _ in self._frames(plan) if rounding else ():
            pass
        self._check_digest("its contents")
        if self._file.read(1):
            raise _damaged("there are extra bytes after its end")

        self._file.seek(start)
        backend = select(device, plan)
        y = self._measurements(plan, backend, rounding) if rounding else None
        if not description:
            assert y
            return Contents(y, questions)
        try:
            ledger = ledgers.unpack(description, packed, Counts(plan, backend, description.room))
        except ledgers.BadLedger as error:
            raise _damaged(str(error)) from None
        counts = Counts(plan, backend, description.room, ledger, y, description.record)
        return Contents(counts, questions)

    def _measurements(self, plan: Plan, backend: Backend, rounding: RoundingRecord) -> Measurements:
        store = Measurements.empty(plan, backend)
        store.rounding = rounding
        with backend.session():
            for part, shape, encoding, body in self._frames(plan):
                try:
                    rows = compression.unpack(encoding, body, shape, np.dtype(plan.dtype))
                except compression.BadFrame as error:
                    raise _damaged(str(error)) from None
                peak = largest(rows)
                if not peak <= store.limit:
                    raise _damaged("a measurement is out of range")
                if peak:
                    store.y[part] = backend.take(rows)
                    store.bound = max(store.bound, float(peak))
        return store

    def _take(self, size: int) -> bytes:
        data = self._file.read(min(size, self._length))
        if len(data) < size:
            raise _Bad(f"the sketch is truncated: it ends after {self._file.tell():,} bytes")
        self._digest.update(data)
        return data

    def _check_digest(self, what: str) -> None:
        expected = self._digest.digest()
        if self._take(_DIGEST) != expected:
            raise _damaged(f"the checksum does not match {what}")

    def read_header(self) -> Header:
        if not MAGIC.startswith(self._file.read(len(MAGIC))):
            raise _Bad("this is not a gpu_sparse sketch, or its first bytes are damaged")
        self._file.seek(0)
        _, self._version, size = _PREFIX.unpack(self._take(_PREFIX.size))
        if size > _MOST_HEADER:
            raise _damaged(f"its header claims {size:,} bytes")
        text = self._take(size)
        self._check_digest("its header")
        if self._version > VERSION:
            raise _newer("format version", self._version, VERSION)
        try:
            return _parse_header(self._version, json.loads(text))
        except _Bad:
            raise
        except (
            ValueError,
            TypeError,
            KeyError,
            OverflowError,
            RecursionError,
            AttributeError,
        ) as error:
            raise _damaged(f"its header is not valid ({show(str(error))})") from None

    def _frames(self, plan: Plan) -> Iterator[tuple[slice, tuple[int, int], int, bytes]]:
        for rows, shape in _runs(plan, self._version):
            encoding, size = _FRAME.unpack(self._take(_FRAME.size))
            if size > 10 * _FRAME_ROWS:
                raise _damaged(f"a frame claims {size:,} bytes")
            yield rows, shape, encoding, self._take(size)


def _newer(what: str, found: int, known: int) -> _Bad:
    return _Bad(
        f"the sketch has {what} {show(found)}, newer than the {known} that this release reads; "
        "upgrade gpu_sparse"
    )


def _parse_header(version: int, header: Any) -> Header:
    given = header["plan"]
    if given["layout"] > LAYOUTS:
        raise _newer("layout", given["layout"], LAYOUTS)
    numbers = {"n": int(given["n"]), "seed": int(given["seed"])}
    plan = planner.resolve(**given | numbers | {"tuning": Tuning(**given["tuning"])})
    rounding = RoundingRecord() if plan.dtype == "int64" else RoundingRecord(**header["history"])
    if not (
        all(
            type(size) is float and 0 <= size < math.inf for size in (rounding.mass, rounding.least)
        )
        and type(rounding.whole) is bool
        and type(rounding.steps) is int
        and 0 <= rounding.steps < 2**63
    ):
        raise _damaged("its history is out of range")
    found = Header(plan, rounding)
    if version > _SKETCH_VERSION and "ledger" in header:
        description = ledgers.Description.of_fields(header["ledger"], plan.dtype == "int64")
        found = Header(plan, rounding if header["measurements"] else None, description)
        if plan != topk_plan(plan.k, plan.n, plan.keys, plan.key_bytes, plan.seed, plan.dtype):
            raise _damaged("its plan is not one that a TopK has")
    found = found._replace(questions=tuple(map(Question.of_fields, header.get("questions", ()))))
    if not version or max(version, _SKETCH_VERSION) != found.version or header != found.as_fields():
        raise _damaged("its sizes are not the ones that its arguments give")
    return found
