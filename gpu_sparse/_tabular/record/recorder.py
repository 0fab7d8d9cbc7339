"""Recording files once or as they grow, and pipes."""

import contextlib
import dataclasses
import errno
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple, NoReturn

from ..._base.messages import Text, option
from ..errors import InputError, OptionError
from ..feed import NAP, Job, feed_here
from ..history.connection import is_history
from ..history.history import PositionMoved
from ..source import Source
from ..streams import CutShort, Stream, unpacked
from ..summary import Summary
from .destination import Destination
from .logs import Log
from .notes import Notes
from .positions import STILL_SECONDS, Positions, Tracked
from .rotation import (
    Stamp,
    is_pipe,
    name_before_rotation,
    named_files,
    oldest_first,
    rotated_since,
    stamp_of,
)

_FINISHED = "record:finished"  # a position: the stamps of files that need not be opened again
_MOST_FINISHED = 4096
_SETTLED_SECONDS = 2  # after a change, from when a later one is sure to give another stamp
_CLOCK_SLACK = 10**9  # nanoseconds by which a file's time may be behind the clock
_HELD_SECONDS = 86_400  # for which a followed file is kept open after its last change
_MAGIC_BYTES = 8  # that show whether a file is compressed


class _Open(NamedTuple):
    """A plain file that is being followed. It can be read whatever becomes of its name."""

    file: BinaryIO
    tracked: Tracked


class Recorder:
    """Records some paths into a history."""

    def __init__(
        self,
        destination: Destination,
        paths: list[str],
        follow: bool,
        note: Callable[[Text], object],
    ) -> None:
        self._destination = destination
        self._paths = paths
        self._follows = follow
        self._notes = Notes(note, follow)
        self._positions = Positions(destination)
        self._rotated_after: dict[str, int | None] = {}  # by path, as `_last_read` first gave it
        self._open: dict[tuple[int, int], _Open] = {}  # by device and inode
        self._finished: dict[Stamp, None] = {}  # in the order in which they were
        self._started = time.time_ns()

    def run(self) -> None:
        """Record everything, and if it follows never return. Errors come after a last commit."""
        if any(map(is_pipe, self._paths)):
            self._record_pipe()
            return
        try:
            while not self._try_from_positions():
                time.sleep(NAP * os.urandom(1)[0] / 255)  # lets the other writer get on
        finally:
            for each in self._open.values():
                each.file.close()

    def _try_from_positions(self) -> bool:
        """Record from the stored positions. Returns False if another writer has moved one."""
        destination = self._destination
        stored = destination.positions(_FINISHED).get(_FINISHED, [])
        self._finished = dict.fromkeys(map(tuple, stored))
        self._positions.read()
        self._rotated_after = {path: self._last_read(path) for path in self._paths}
        try:
            try:
                if self._follows:
                    self._follow()
                self._record_once()
            except (InputError, KeyboardInterrupt, FileNotFoundError, PermissionError):
                with contextlib.suppress(PositionMoved):
                    destination.commit()
                raise
        except PositionMoved:
            return False
        return True

    def _last_read(self, path: str) -> int | None:
        """When the file that was last recorded under this name had last changed."""
        own = str(Path(path).absolute())
        times = [each.modified for each in self._positions.known.values() if each.path == own]
        return max(times, default=None)

    def _rotated(self) -> list[str]:
        """Files that a named one may have been rotated to since it was last read."""
        found = []
        for path, since in self._rotated_after.items():
            if since is not None or self._follows:
                earliest = min(since or self._started, self._started)
                found += rotated_since(path, earliest - _CLOCK_SLACK)
        return found

    def _record_once(self) -> None:
        files, missing = named_files(self._paths)
        known = len(self._finished)
        self._visit(files)
        if missing:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), missing[0])
        self._destination.open()
        self._destination.commit()
        for path in sorted(set(map(Path, self._rotated())) - set(map(Path, files))):
            warnings.warn(
                f"{path} looks like a rotated log, and may have rows that were not recorded; name "
                "it too, with a * after the log's name",
                stacklevel=1,
            )
        if len(self._finished) != known:
            with contextlib.suppress(PositionMoved), self._destination.adding(Summary()) as moved:
                moved[_FINISHED] = list(self._finished)[-_MOST_FINISHED:]
                self._destination.commit()

    def _follow(self) -> NoReturn:
        while True:
            files, missing = named_files(self._paths)
            for pattern in missing if not self._positions.known else ():
                self._notes.tell(f"{pattern}: waiting for this file to appear")
            self._visit([*files, *self._rotated()])
            self._destination.commit_if_due()
            time.sleep(min(NAP, self._destination.query.every or NAP))

    def _visit(self, paths: list[str]) -> None:
        """Record what is new in these files, and in those that have lost their names."""
        files = oldest_first(paths, self._destination.path)
        named = {(status.st_dev, status.st_ino) for status in files.values()}
        for inode in self._open.keys() - named:
            self._read_on(inode, STILL_SECONDS)
        for path, status in files.items():
            inode = status.st_dev, status.st_ino
            if inode in self._open:
                self._read_on(inode, _HELD_SECONDS)
            elif status.st_size and stamp_of(status) not in self._finished:
                with contextlib.suppress(FileNotFoundError):  # it has just been rotated away
                    self._begin(path)

    def _read_on(self, inode: tuple[int, int], held_seconds: float) -> None:
        """Record more of an open file, and close it if it has been still for so long."""
        file, tracked = self._open[inode]
        status = os.fstat(file.fileno())
        if stamp_of(status) not in self._finished and status.st_size:
            is_done = tracked.record(status.st_mtime_ns, is_packed=False)
            if is_done:
                self._finish(status)
        if not self._follows or time.time() - status.st_mtime > held_seconds:
            self._open.pop(inode).file.close()

    def _finish(self, status: os.stat_result) -> None:
        if time.time() - status.st_ctime > _SETTLED_SECONDS:
            self._finished[stamp_of(status)] = None
        if len(self._finished) > 16 * _MOST_FINISHED:
            del self._finished[next(iter(self._finished))]

    def _begin(self, path: str) -> None:
        """Open a file that is not open, and record it."""
        if is_history(path):
            raise InputError(f"{path}: this is a history, and not a log")
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(Path(path).open("rb", buffering=0))
            status = os.fstat(file.fileno())
            inode = status.st_dev, status.st_ino
            for content, stream in self._contents(file, path, status):
                tracked = self._tracked(content, path, stream)
                if content is not file:
                    tracked.record(status.st_mtime_ns, is_packed=True)
                elif inode not in self._open:
                    self._open[inode] = _Open(file, tracked)
                    stack.pop_all()
        if inode in self._open:
            self._read_on(inode, _HELD_SECONDS)

    def _contents(
        self, file: BinaryIO, path: str, status: os.stat_result
    ) -> Iterator[tuple[BinaryIO, Stream]]:
        """A plain file itself, or else a temporary copy of each thing that is packed in it."""
        whole = Stream(file, path)
        if _is_barely_begun(whole.head) and time.time() - status.st_mtime < STILL_SECONDS:
            self._notes.left_for_later(f"{path}: its last line is not finished")
            return
        try:
            for stream in unpacked(whole):
                with stream.as_file() as content:
                    yield content, stream
                if stream.direct:
                    return
        except InputError as error:
            if not isinstance(error, CutShort) or time.time() - status.st_ctime >= STILL_SECONDS:
                raise InputError.within(path, error) from None
            self._notes.left_for_later(f"{path}: {error}; it may not be finished")
        else:
            self._finish(status)

    def _tracked(self, content: BinaryIO, path: str, stream: Stream) -> Tracked:
        destination = self._destination
        name = name_before_rotation(stream.name)
        log = Log(content, name, destination.query.spec, destination.target)
        shown = path if path.startswith(stream.name) else f"{path} ({stream.name})"
        return Tracked(log, path, shown, self._positions, self._notes)

    def _record_pipe(self) -> None:
        destination = self._destination
        if len(self._paths) > 1 or self._follows:
            raise OptionError(
                "a pipe is recorded alone, to its end, and without " + option("follow")
            )
        self._notes.tell(
            "a pipe has no position: rows that are sent again count again, and a crash loses those "
            "since the last commit"
        )
        spec = destination.query.spec
        spec = dataclasses.replace(spec, keeps_good_rows=spec.bad_rows != "skip")
        job = Job(Source(self._paths[0], spec, alone=False), 0)

        def commit() -> None:
            destination.commit()
            destination.committed = job.summary

        try:
            feed_here(destination, [job], destination.query.every or 1, commit)
        except (InputError, KeyboardInterrupt):
            commit()
            raise
        if job.summary.unreadable:
            raise InputError(f"{job.source.name}: " + job.summary.why_unreadable())
        destination.open()
        commit()


def _is_barely_begun(head: bytes) -> bool:
    """Whether a file has no whole line, and is too short to show if it is compressed."""
    return len(head) < _MAGIC_BYTES and b"\n" not in head and b"\r" not in head
