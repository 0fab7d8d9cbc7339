"""One file's content, read on from where its recorded part ends."""

import dataclasses
import io
import os
import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from ..errors import EmptyFile, InputError
from ..formats import Format, Reading, format_of
from ..rows.convert import Converter, Target, Weighted
from ..runs import Continuation
from ..spec import Spec
from ..streams import Stream
from ..summary import Summary
from ..text.lines import MAX_LINE, LongLine, as_bytes, encoding_of
from ..text.parser import SAMPLE_BYTES
from .fingerprints import Changed, Fingerprint, Recognition

SEGMENT_BYTES = 2**23
_LINE_END = re.compile(rb"\r\n|\r|\n")
_INFERRED = "mark", "currency", "order"  # of `Summary.inferred`, what later rows must agree with


class Segment(NamedTuple):
    """The rows in the next bytes of a file."""

    data: bytes
    updates: list[Weighted]
    summary: Summary
    learnt: dict[str, object]


class Log:
    """The content of a file, uncompressed, and how far it has been read."""

    def __init__(self, file: BinaryIO, name: str, spec: Spec, target: Target) -> None:
        """`file` must seek, and have no buffer if it can change. `name` shows its format."""
        self.file = file
        self._name = name
        self._spec = spec
        self._target = target
        self.start_at(Recognition(None, Fingerprint()), {})

    def start_at(self, found: Recognition, learnt: dict[str, object]) -> None:
        """Go on after the bytes that were recognized, whose rows showed what was `learnt`."""
        self.fingerprint = found.fingerprint
        self.learnt = learnt
        self._undecided_at = found.undecided_at

    def advance(self, data: bytes, learnt: dict[str, object]) -> None:
        """Go on after the next bytes."""
        self.fingerprint.extend(data)
        self.learnt = learnt

    def _read(self, start: int, size: int) -> bytes:
        """Some of its bytes. Raises `Changed` if it must be recognized again."""
        self.file.seek(start)
        data = self.file.read(size)
        self.fingerprint.require_in(self.file)
        if self._undecided_at is not None and start + len(data) > self._undecided_at:
            raise Changed
        return data

    @property
    def size(self) -> int:
        """The bytes of its content now."""
        return self.file.seek(0, os.SEEK_END)

    @property
    def is_within_a_line(self) -> bool:
        """Whether what was read ends in a line that had no line end."""
        return self.fingerprint.last_bytes[-1:] not in (b"", b"\n", b"\r")

    def unread(self) -> bytes:
        """The next bytes, up to a segment's worth."""
        return self._read(self.fingerprint.length, SEGMENT_BYTES)

    def _format_of(self, start: bytes) -> Format:
        return format_of(Stream(io.BytesIO(start), self._name), self._spec)

    def can_grow(self) -> bool:
        """Whether it is lines, any of which can be read once the first ones have been."""
        start = self._read(0, MAX_LINE)
        is_wide = encoding_of(start[:64], self._spec.encoding).startswith(("utf-16", "utf-32"))
        return not is_wide and self._format_of(start).is_by_lines(start)

    def whole(self, summary: Summary) -> Iterator[Weighted]:
        """All its rows, for a file that cannot be read in parts."""
        self.file.seek(0)
        stream = Stream(self.file, self._name)
        converter = Converter(self._spec, self._target, summary)
        runs = format_of(stream, self._spec).read(Reading(stream, self._spec, summary, None, int))
        yield from filter(None, map(converter.convert, runs))
        converter.finish()

    def segment(self, data: bytes, is_last: bool, is_first: bool) -> Segment:
        """The rows in some `unread` bytes, which are whole lines unless they are the last.

        An unfinished row is left out of the result. If no row has been recorded before, that is if
        this `is_first`, options that suit none of these rows are taken as a mistake.
        """
        head = self._read(0, min(self.fingerprint.length, SAMPLE_BYTES + MAX_LINE))
        if len(head) < self.fingerprint.length:
            head = head[: head.find(b"\n", SAMPLE_BYTES) + 1 or None]
        encoding = encoding_of((head + data[:64])[:64], self._spec.encoding)
        head, body = _in_utf8(head, encoding), _in_utf8(data, encoding)
        if self.is_within_a_line:
            head += b"\n"

        summary = Summary(inferred={n: self.learnt[n] for n in _INFERRED if n in self.learnt})
        names = self.learnt.get("names")
        state = Continuation(
            line=self.fingerprint.lines + 1,
            names=names if isinstance(names, list) else None,
            is_first=is_first,
            is_last=is_last,
        )
        spec = dataclasses.replace(self._spec, encoding="utf-8")
        stream = Stream(io.BytesIO(head + body), self._name)
        span = len(head), len(head) + len(body)
        reading = Reading(stream, spec, summary, span, int, state)
        converter = Converter(spec, self._target, summary)
        try:
            runs = format_of(stream, spec).read(reading)
            updates = list(filter(None, map(converter.convert, runs)))
        except EmptyFile:
            updates = []
        if is_first:
            converter.finish()
            if summary.unreadable:
                raise InputError(summary.why_unreadable())
        learnt = {name: summary.inferred[name] for name in _INFERRED if name in summary.inferred}
        learnt |= {"names": state.names} if state.names else {}
        return Segment(_without_last_lines(data, state.unread_lines), updates, summary, learnt)

    def whole_lines(self, data: bytes) -> bytes:
        """Some `unread` bytes, up to their last line end."""
        feed = data.rfind(b"\n")
        carriage_return = data.rfind(b"\r", max(feed, 0), len(data) - 1)  # a last may be a CRLF's
        end = max(feed, carriage_return) + 1
        if not end and len(data) == SEGMENT_BYTES:
            if self._spec.bad_rows != "skip":
                raise LongLine.at(self.fingerprint.lines + 1)
            return data
        return data[:end]


def rest_of_line(data: bytes) -> bytes:
    """The bytes before the first line end."""
    found = _LINE_END.search(data)
    return data[: found.start()] if found else data


def _in_utf8(data: bytes, encoding: str) -> bytes:
    return data if encoding == "utf-8" else as_bytes(data.decode(encoding, "gpu_sparse.mark"))


def _without_last_lines(data: bytes, count: int) -> bytes:
    if not count:
        return data
    return data[: len(data) - sum(map(len, data.splitlines(keepends=True)[-count:]))]
