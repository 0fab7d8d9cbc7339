"""Which files to look at: those that were named, and those that they have been rotated to."""

import contextlib
import os
import re
import stat
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..formats.folders import expanded, files_in

_ROTATED = r"[._-][0-9][0-9._:T-]*"
_PACKED = r"(\.(gz|bz2|xz|zstd?))?"
#: The device, the inode, the size and two times, which together change when a file does.
Stamp = tuple[int, int, int, int, int]


def stamp_of(found: os.stat_result) -> Stamp:
    """A file's stamp."""
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def is_pipe(path: str) -> bool:
    """Whether this can be read only once."""
    if path == "-":
        return True
    try:
        mode = Path(path).stat().st_mode  # once, since a log may be renamed at any moment
    except (FileNotFoundError, NotADirectoryError):
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def name_before_rotation(name: str) -> str:
    """A name without its number or date, so that its suffix shows its format."""
    return re.sub(f"{_ROTATED}$", "", name)


def rotated_since(path: str, since: int) -> list[str]:
    """Files beside one, named as if it had been rotated to them, and changed since a time."""
    file = Path(path)
    pattern = re.compile(f"{re.escape(file.name)}{_ROTATED}{_PACKED}")
    found = []
    with contextlib.suppress(FileNotFoundError), os.scandir(file.parent) as entries:
        for entry in entries:
            with contextlib.suppress(FileNotFoundError):
                if pattern.fullmatch(entry.name) and entry.stat().st_mtime_ns >= since:
                    found.append(str(file.parent / entry.name))
    return found


def _matches(pattern: str) -> list[str]:
    try:
        return [path for path in expanded(pattern) if Path(path).exists()]
    except FileNotFoundError:
        return []


def named_files(patterns: Iterable[str]) -> tuple[list[str], list[str]]:
    """The files that some paths and globs stand for now, and those that stand for none."""
    files: list[str] = []
    missing = []
    for pattern in patterns:
        # A second look finds a glob's only match if that was renamed during the first.
        present = _matches(pattern) or _matches(pattern)
        files += (file for path in present for file in files_in(path))
        if not present:
            missing.append(pattern)
    return files, missing


def oldest_first(paths: Iterable[str], history: str) -> Mapping[str, os.stat_result]:
    """The plain files among some, but for a history's own, in the order of their last change."""
    own = {f"{Path(history).resolve()}{suffix}" for suffix in ("", "-wal", "-shm", "-journal")}
    found = {}
    for path in paths:
        with contextlib.suppress(FileNotFoundError):
            status = Path(path).stat()
            if stat.S_ISREG(status.st_mode) and str(Path(path).resolve()) not in own:
                found[path] = status
    return dict(sorted(found.items(), key=lambda item: item[1].st_mtime_ns))
