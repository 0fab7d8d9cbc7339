"""The locks of a folder of periods. Writers take turns, and readers only keep old files alive."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

LOCK_FILE = ".writing.lock"
_NAP = 0.02  # seconds between tries, during which a signal is answered

if sys.platform == "win32":
    import msvcrt

    def _take(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _take(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _locked_file(path: Path) -> int | None:
    """The descriptor of the lock file, if this process now has its lock."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        _take(descriptor)
        if os.path.samestat(os.fstat(descriptor), path.stat()):  # its last holder removes it
            return descriptor
    except (BlockingIOError, PermissionError, FileNotFoundError):
        pass
    except OSError as error:
        os.close(descriptor)
        raise OSError(error.errno, f"it cannot be locked ({error.strerror})", str(path)) from None
    os.close(descriptor)
    return None


@contextlib.contextmanager
def writing(folder: str) -> Iterator[None]:
    """Keep other writers out. The lock is on a file, since NFS and Windows lock no directory."""
    path = Path(folder, LOCK_FILE)
    while (descriptor := _locked_file(path)) is None:
        time.sleep(_NAP)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows keeps a file that is open
            path.unlink()
        os.close(descriptor)


@contextlib.contextmanager
def _on_directory(folder: str, shared: bool) -> Iterator[bool]:
    """Whether no other process is in the way. Where directories have no locks, none is."""
    if sys.platform == "win32":
        yield True
        return
    descriptor, is_free = os.open(folder, os.O_RDONLY), True
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH if shared else fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            is_free = not isinstance(error, BlockingIOError)
        yield is_free
    finally:
        os.close(descriptor)


def reading(folder: str) -> contextlib.AbstractContextManager[bool]:
    """Keep writers from removing the files that the index now names."""
    return _on_directory(folder, shared=True)


def without_readers(folder: str) -> contextlib.AbstractContextManager[bool]:
    """Whether old files may be removed. It never waits."""
    return _on_directory(folder, shared=False)
