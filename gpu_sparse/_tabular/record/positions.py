"""Recording one file's content from its position on."""

import dataclasses
import os
import time
import warnings
from pathlib import Path

from ..._base.locks import uninterrupted
from ..errors import InputError
from ..rows.convert import Weighted, locating
from ..summary import Summary
from .destination import Destination
from .fingerprints import Changed, Recorded, recognize
from .logs import SEGMENT_BYTES, Log, Segment, rest_of_line
from .notes import Notes

STILL_SECONDS = 60  #: after which a last line without a line end is taken as finished
PREFIX = "record:file:"


class Positions:
    """The positions of all the files that a history has recorded, with those that wait."""

    def __init__(self, destination: Destination) -> None:
        self.destination = destination
        self.known: dict[str, Recorded] = {}

    def read(self) -> None:
        """Start again from those that have been committed."""
        stored = self.destination.positions(PREFIX)
        self.known = {name: Recorded(**fields) for name, fields in stored.items()}

    def new_name(self) -> str:
        """The name for another file. Two writers choose the same, so only one of them commits."""
        return f"{PREFIX}{len(self.known)}"


class Tracked:
    """A log, and its position."""

    def __init__(self, log: Log, path: str, shown: str, positions: Positions, notes: Notes) -> None:
        """`shown` is what to call it in a message."""
        self._log = log
        self._path = str(Path(path).absolute())
        self.shown = shown
        self._positions = positions
        self._notes = notes
        self._modified = 0  # the file's time, as it was before the current reading
        self._name: str | None = None  # of its position
        self._recorded: Recorded | None = None  # as this last saw it

    def record(self, modified: int, is_packed: bool) -> bool:
        """Record what is new. Returns whether nothing is left, unless the file changes."""
        self._modified = modified
        while True:
            try:
                is_current = self._name and self._positions.known.get(self._name) is self._recorded
                if not is_current and not self._recognize():
                    return True
                if not self._log.can_grow():
                    self._record_whole()
                    return True
                return self._record_lines(is_packed)
            except Changed:
                self._name = None
            except InputError as error:
                raise InputError.within(self.shown, error) from None

    def _recognize(self) -> bool:
        """Find its position. Returns False if it is the start of a file that has one."""
        found = recognize(self._log.file, self._positions.known)
        if found.copy_of:
            self._name = None
            if self._has_several_lines():
                self._notes.tell(
                    f"{self.shown}: it is taken as an earlier copy of {found.copy_of.path}, which "
                    "has been recorded further"
                )
            return False
        if found.resembles:
            warnings.warn(
                f"{self.shown} begins like {found.resembles.path} and then differs, so it is "
                "recorded as another file; if it is an edited copy, their common rows count twice",
                stacklevel=1,
            )
        self._name = found.name
        self._recorded = self._positions.known[found.name] if found.name else None
        self._log.start_at(found, self._recorded.learnt if self._recorded else {})
        return True

    def _has_several_lines(self) -> bool:
        self._log.file.seek(0)
        return self._log.file.read(SEGMENT_BYTES).count(b"\n") > 1

    def _record_lines(self, is_packed: bool) -> bool:
        log = self._log
        while data := log.unread():
            if log.is_within_a_line and (rest := rest_of_line(data)):
                self._skip_rest_of_line(rest)
                continue
            is_all = len(data) < SEGMENT_BYTES
            is_still = time.time() - self._modified / 1e9 >= STILL_SECONDS
            is_last = is_all and (is_packed or (is_still and self._has_not_changed()))
            lines = data if is_last and is_packed else log.whole_lines(data)
            if not self._name and not is_last and is_all and _is_preamble(lines):
                return False
            taken = self._record_segment(lines, is_last and lines == data) if lines else 0
            if is_all and taken == len(data):
                return True
            if is_last:
                return self._record_unended(data[taken:])
            if is_all:
                self._notes.left_for_later(f"{self.shown}: its last line is not finished")
                return False
        return True

    def _has_not_changed(self) -> bool:
        return os.fstat(self._log.file.fileno()).st_mtime_ns == self._modified

    def _skip_rest_of_line(self, rest: bytes) -> None:
        if rest.strip():
            warnings.warn(
                f"{self.shown}: line {self._log.fingerprint.lines + 1} was counted before its end "
                "was written, and the rest of it is left out",
                stacklevel=1,
            )
        self._take(Segment(rest, [], Summary(), self._log.learnt))

    def _record_segment(self, data: bytes, is_last: bool) -> int:
        """Record the rows in some bytes, and return the length of those that were finished."""
        segment = self._log.segment(data, is_last, is_first=not self._positions.known)
        self._take(segment)
        return len(segment.data)

    def _record_unended(self, data: bytes) -> bool:
        """Record the last line of a still file, unless it is plainly cut short."""
        try:
            segment = self._log.segment(data, is_last=True, is_first=False)
        except InputError:
            segment = None
        if segment is None or segment.summary.unreadable:
            self._notes.tell(
                f"{self.shown}: its last line has no line end and is not a whole row; it waits"
            )
            return False
        self._take(segment)
        return True

    def _take(self, segment: Segment) -> None:
        """Add a segment's rows, and move the position past it."""
        for text in segment.summary.notes:
            self._notes.tell(f"{self.shown}: " + text)
        destination = self._positions.destination
        if segment.summary.has_rows:
            destination.open()  # which may wait for another writer
        with uninterrupted(), destination.adding(segment.summary) as moved:
            for updates in segment.updates:
                self._add(updates)
            self._log.advance(segment.data, segment.learnt)
            if self._name or segment.summary.has_rows:  # a header alone tells no file from another
                self._move_position(moved)
        destination.commit_if_due()

    def _add(self, updates: Weighted) -> None:
        with locating(updates.where):
            self._positions.destination.add(updates)

    def _record_whole(self) -> None:
        log, destination = self._log, self._positions.destination
        if log.fingerprint.length == log.size:
            return
        if self._name:
            raise InputError(
                "it has grown since it was recorded, and only lines of text in UTF-8 or a one-byte "
                "encoding can be read from the middle"
            )
        destination.commit()  # so that an error in this file loses no other's rows
        summary = Summary()
        with destination.adding(summary) as moved:
            while data := log.unread():
                log.advance(data, {})
            for updates in log.whole(summary):
                self._add(updates)
            if log.unread():
                raise InputError("it changed while it was read; run this again")
            if summary.unreadable:
                raise InputError(summary.why_unreadable())
            if summary.has_rows:
                self._move_position(moved)
        destination.commit_if_due()

    def _move_position(self, moved: dict[str, object]) -> None:
        read = self._log.fingerprint
        self._name = self._name or self._positions.new_name()
        self._recorded = Recorded(
            path=self._recorded.path if self._recorded else self._path,
            modified=self._modified,
            length=read.length,
            digest=read.digest,
            marks=read.marks,
            learnt=self._log.learnt,
        )
        self._positions.known[self._name] = self._recorded
        moved[self._name] = dataclasses.asdict(self._recorded)


def _is_preamble(lines: bytes) -> bool:
    """Whether these are only comments, after which a log may yet name its columns."""
    return all(line.startswith(b"#") or not line.strip() for line in lines.splitlines())
