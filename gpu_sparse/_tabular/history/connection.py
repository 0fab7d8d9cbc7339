"""An SQLite file: telling it from others, opening it, its transactions and its errors.

Only SQLite ever opens such a file here. On POSIX, closing any other descriptor of it would cancel
the locks that this process holds on it.
"""

import contextlib
import errno
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

APPLICATION_ID = int.from_bytes(b"GSKH")
PATIENCE = 60.0  #: seconds for which a writer waits for another
_NAP = 0.2  # seconds; Ctrl-C cannot interrupt SQLite's own wait
_LOG_KEPT_BYTES = 2**26


class Damaged(ValueError):
    """A history that cannot be trusted."""

    def __init__(self, path: str, detail: object) -> None:
        super().__init__(f"{path}: the history is damaged ({detail}); it was left as it is")


def _connect(path: str, options: str) -> sqlite3.Connection:
    uri = f"{Path(path).absolute().as_uri()}?{options}"
    return sqlite3.connect(uri, _NAP, uri=True, isolation_level=None, check_same_thread=False)


def application_of(path: str) -> int | None:
    """The mark in the header of an SQLite file, or None for any other. It takes no lock."""
    if not (Path(path).is_file() and Path(path).stat().st_size):
        return None
    try:
        with contextlib.closing(_connect(path, "mode=ro&immutable=1")) as connection:
            connection.execute("PRAGMA writable_schema = ON")  # so a short file is no error yet
            return int(connection.execute("PRAGMA application_id").fetchone()[0])
    except sqlite3.Error:
        return None


def is_history(path: str) -> bool:
    """Whether a file is marked as a history."""
    return path != "-" and application_of(path) == APPLICATION_ID


def _code_of(error: sqlite3.Error) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


class Connection:
    """A connection in WAL mode, whose errors are `OSError` or `Damaged`."""

    def __init__(self, path: str, create: bool) -> None:
        self.path = path
        self.absolute_path = str(Path(path).absolute())
        self._process = os.getpid()
        self._frozen: tuple[int, int] | None = None  # a file's stamp, if it is read without locks
        with self._translated():
            self._sqlite = _connect(path, "mode=rwc" if create else "mode=rw")
        try:
            self._configure()
        except BaseException:
            self._sqlite.close()
            raise

    def _configure(self) -> None:
        try:
            self.run("PRAGMA synchronous = FULL")
        except OSError as error:
            # A reader cannot make the log's index in a folder that is read-only or full.
            log = Path(f"{Path(self.path).resolve()}-wal")
            if isinstance(error, TimeoutError) or (log.exists() and log.stat().st_size):
                raise
            self._sqlite.close()
            self._frozen = self._stamp()
            self._refusal = error
            with self._translated():
                self._sqlite = _connect(self.path, "mode=ro&immutable=1")
        self.run("PRAGMA trusted_schema = OFF")
        self.run(f"PRAGMA journal_size_limit = {_LOG_KEPT_BYTES}")

    def _stamp(self) -> tuple[int, int]:
        found = Path(self.absolute_path).stat()
        return found.st_size, found.st_mtime_ns

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.ProgrammingError:
            raise ValueError(f"{self.path}: the history is closed") from None
        except sqlite3.Error as error:
            raise self._meaning_of(error) from None

    def _meaning_of(self, error: sqlite3.Error) -> Exception:
        match _code_of(error):
            case sqlite3.SQLITE_FULL:
                return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), self.path)
            case sqlite3.SQLITE_IOERR:
                return OSError(errno.EIO, f"{error}; the disk may be full", self.path)
            case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_LOCKED | sqlite3.SQLITE_PROTOCOL:
                problem = f"another writer has held it for {PATIENCE:g} seconds"
                return TimeoutError(errno.ETIMEDOUT, problem, self.path)
            case sqlite3.SQLITE_READONLY | sqlite3.SQLITE_PERM | sqlite3.SQLITE_CANTOPEN:
                problem = f"it or its folder cannot be opened for writing ({error})"
                return PermissionError(errno.EACCES, problem, self.path)
            case sqlite3.SQLITE_TOOBIG:
                return ValueError(f"{self.path}: one period's TopK is too large for SQLite")
        return Damaged(self.path, error)

    def run(self, statement: str, values: Sequence[object] = ()) -> list[Any]:
        """All the rows of a statement. It waits its turn if the file is busy."""
        if os.getpid() != self._process:
            raise RuntimeError(f"{self.path}: a history cannot cross fork(); open it again")
        deadline = time.monotonic() + PATIENCE
        with self._translated():
            while True:
                try:
                    return self._sqlite.execute(statement, values).fetchall()
                except sqlite3.OperationalError as error:
                    if _code_of(error) != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                        raise
                    time.sleep(0.005)

    @contextlib.contextmanager
    def transaction(self, writing: bool = False) -> Iterator[None]:
        """A view that no other writer changes. Whatever `commit` has not stored is undone."""
        if writing and self._frozen:
            raise self._refusal
        try:
            self.run("BEGIN IMMEDIATE" if writing else "BEGIN")
            yield
            self.require_unchanged()
        finally:
            with contextlib.suppress(sqlite3.Error):
                self._sqlite.rollback()

    def require_unchanged(self) -> None:
        """Raise if a file that is read without locks has been written to."""
        if self._frozen and self._frozen != self._stamp():
            problem = "it changed while it was open in a read-only folder; open it again"
            raise OSError(errno.EAGAIN, problem, self.path)

    def use_log(self) -> None:
        """Put the file in WAL mode, in which readers and the writer never wait for each other."""
        if not self._frozen:
            self.run("PRAGMA journal_mode = WAL")

    def commit(self) -> None:
        """Store the transaction, and wait until it is on disk."""
        self.run("COMMIT")

    def close(self) -> None:
        """Close it. The last to close a file moves its log into it."""
        self._sqlite.close()
