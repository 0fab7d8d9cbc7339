"""Knowing a file by its content, and not by its name.

A file that begins with all that was recorded from another is that file: grown, renamed or
compressed. *Marks*, which are short digests at certain line ends, show early that a file is
another one. They also show a copy that was made before the rest of its original was recorded.
"""

import copy
import dataclasses
import hashlib
from collections.abc import Mapping
from typing import BinaryIO, NamedTuple

import numpy as np

_MARK_DIGITS = 8
_MARKED_LINES = 64  # that each have a mark; after them, the marks are a sixteenth further each time
_FIRST_BLOCK, _BLOCK = 2**12, 2**22
_SUSPICIOUS_MARKS = 16  # that two files have in common, if one may be an edited copy of the other
_WATCHED_BYTES = 2**10  # at each end of what was read, which show if the file has been rewritten


class Changed(Exception):
    """A file may no longer be the one that it was taken for, as after a rotation by truncation."""


class Fingerprint:
    """Digests of the first bytes of a file."""

    def __init__(self) -> None:
        self.length = 0
        self.lines = 0  #: that have ended
        self.marks = ""
        self.first_bytes = b""
        self.last_bytes = b""
        self._next_marked = 1
        self._hash = hashlib.sha256()

    @property
    def digest(self) -> str:
        """Of all the bytes."""
        return self._hash.hexdigest()[:32]

    def copy(self) -> "Fingerprint":
        """An independent one."""
        other = copy.copy(self)
        other._hash = self._hash.copy()
        return other

    def extend(self, data: bytes) -> None:
        """Take the next bytes."""
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
        view, hashed = memoryview(data), 0
        while self._next_marked <= self.lines + len(ends):
            end = int(ends[self._next_marked - self.lines - 1])
            self._hash.update(view[hashed:end])
            hashed = end
            self.marks += self.digest[:_MARK_DIGITS]
            is_early = self._next_marked < _MARKED_LINES
            self._next_marked += 1 if is_early else self._next_marked // 16
        self._hash.update(view[hashed:])
        self.length += len(data)
        self.lines += len(ends)
        self.first_bytes = (self.first_bytes + data[:_WATCHED_BYTES])[:_WATCHED_BYTES]
        self.last_bytes = (self.last_bytes + data[-_WATCHED_BYTES:])[-_WATCHED_BYTES:]

    def require_in(self, file: BinaryIO) -> None:
        """Raise `Changed` unless a file still has the first and the last of these bytes."""
        last_start = self.length - len(self.last_bytes)
        for start, expected in (0, self.first_bytes), (last_start, self.last_bytes):
            file.seek(start)
            if file.read(len(expected)) != expected:
                raise Changed


@dataclasses.dataclass(frozen=True)
class Recorded:
    """The position of one file: how much of its content is in the history."""

    path: str  #: under which it was first seen
    modified: int  #: its time then or at any later reading, in nanoseconds
    length: int
    digest: str
    marks: str
    #: What its rows so far have shown about reading it: see `Continuation` and `Summary.inferred`.
    learnt: dict[str, object]


class Recognition(NamedTuple):
    """What the known positions say about a file."""

    name: str | None  #: of the position whose every byte it begins with
    fingerprint: Fingerprint  #: of those bytes
    copy_of: Recorded | None = None  #: a longer file, which it is the start of as far as marks show
    resembles: Recorded | None = None  #: a file that it begins like, and then differs from
    #: Its length, if it ends too soon to be told from a known file, as a copy in the making does.
    undecided_at: int | None = None


def recognize(file: BinaryIO, known: Mapping[str, Recorded]) -> Recognition:
    """Read a file from its start, for as long as it may be a known one. May raise `Changed`."""
    found = Recognition(None, Fingerprint())
    read = Fingerprint()
    candidates = dict(known)
    file.seek(0)
    while candidates:
        nearest = min(each.length for each in candidates.values()) - read.length
        data = file.read(min(nearest, _BLOCK if read.length else _FIRST_BLOCK))
        if not data:
            break
        read.extend(data)
        for name, each in list(candidates.items()):
            if each.length > read.length and each.marks.startswith(read.marks):
                continue
            del candidates[name]
            if (each.length, each.digest) == (read.length, read.digest):
                found = Recognition(name, read.copy())
            elif _marks_in_common(each.marks, read.marks) >= _SUSPICIOUS_MARKS and not found.name:
                found = found._replace(resembles=each)
    read.require_in(file)
    if not candidates:
        return found
    # A first line may be a header that different files share, and no mark covers an unended second.
    is_covered = read.lines > 1 or (read.lines == 1 and read.last_bytes.endswith(b"\n"))
    if is_covered and read.length > found.fingerprint.length:
        return found._replace(copy_of=next(iter(candidates.values())))
    return found._replace(undecided_at=read.length)


def _marks_in_common(ours: str, theirs: str) -> int:
    differences = (place for place, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b)
    return next(differences, min(len(ours), len(theirs))) // _MARK_DIGITS
