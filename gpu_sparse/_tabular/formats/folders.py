"""A folder as the data files that make it up: a Parquet data set, or a Delta table. And globs."""

import contextlib
import errno
import glob
import os
import re
import urllib.parse
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from ..streams import table_format
from .delta import absolute, table_around


def expanded(pattern: str) -> list[str]:
    """The paths that a pattern such as logs/*.csv matches, in order; or a path as it is."""
    if not re.search(r"[*?\[]", pattern) or os.path.lexists(pattern):
        return [pattern]
    if not (paths := _matching(pattern)):
        raise FileNotFoundError(errno.ENOENT, "no file matches this pattern", pattern)
    return paths


def _matching(pattern: str) -> list[str]:
    """The paths that a pattern matches, less those inside a folder that it also matches."""
    paths = set(glob.glob(pattern, recursive=True))  # noqa: PTH207
    folders = {Path(path) for path in paths if Path(path).is_dir()}
    if pattern.endswith(("**", "**/*")):  # it names every file itself
        return sorted(path for path in paths if Path(path) not in folders)
    return sorted(path for path in paths if folders.isdisjoint(Path(path).parents))


def files_in(path: str) -> list[str]:
    """The path itself, or the Parquet files that a folder stands for."""
    folder, place = Path(path), absolute(path)
    if not folder.is_dir() and folder.suffix.lower() != ".parquet":
        return [path]
    if any((above / "_spark_metadata").is_dir() for above in (place, *place.parents)):
        raise InputError(
            f"{path}: a Spark stream wrote this, and may have left files that it does not count; "
            "export it as Parquet"
        )
    if delta := table_around(path):
        if folder.is_dir():
            is_whole = (folder / "_delta_log").is_dir()
            inside = (file for file in delta.files if is_whole or file.is_relative_to(place))
            return [
                str(folder / file.relative_to(place) if file.is_relative_to(place) else file)
                for file in inside
            ]
        if place not in delta.files:
            raise InputError(f"{path}: its Delta table does not use this file; name the folder")
    if not folder.is_dir():
        return [path]
    found, others = list[str](), list[str]()
    for file in sorted(_files_under(folder, set())):
        parts = file.relative_to(folder).parts
        if table := table_format(parts):
            raise InputError(
                f"{path}: this holds {table}, which keeps files that it no longer uses; "
                "export it as Parquet"
            )
        if not any(part.startswith(("_", ".")) for part in parts) and not _is_aside(file):
            with file.open("rb") as opened:
                parquet = opened.read(4) == b"PAR1" or file.suffix.lower() == ".parquet"
            (found if parquet else others).append(str(file))
    if not found:
        raise InputError(f"{path}: Is a directory, and has no Parquet files; name its files")
    if others:
        raise InputError(
            f"{path}: this folder mixes Parquet files with others, such as {others[0]}; "
            "name the files to read"
        )
    return found


def _files_under(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """All the files in a folder, through links too. Raises if that would read any twice."""
    if folder.resolve() in seen:
        raise InputError(
            f"{folder}: this folder is also reached by a link, so it would count twice"
        )
    seen.add(folder.resolve())
    for entry in folder.iterdir():
        is_hidden = entry.name.startswith(("_", "."))
        if entry.is_dir() and not (is_hidden and entry.is_symlink()):
            yield from _files_under(entry, seen)
        elif entry.is_file():
            yield entry
        elif not (entry.exists() or is_hidden):
            raise InputError(f"{entry}: this link leads nowhere")


def implied_columns(path: str) -> dict[str, str | None]:
    """The columns that a file may lack, each with its one value.

    They come from folders named column=value, as Hive and Spark write. A column that was added to
    a Delta table is null in its older files.
    """
    added: dict[str, str | None] = {}
    with contextlib.suppress(InputError):  # then it was not named as part of the table
        delta = table_around(path)
        added = dict.fromkeys(delta.columns if delta else ())
    return added | {
        name: None if value == "__HIVE_DEFAULT_PARTITION__" else urllib.parse.unquote(value)
        for name, value in re.findall(r"([^/\\=]+)=([^/\\]*)(?=[/\\])", path)
    }


def _is_aside(file: Path) -> bool:
    """Whether a file plainly holds no rows."""
    described = file.stem.lower() in ("readme", "license", "manifest")
    marker = file.suffix.lower() != ".parquet" and not file.stat().st_size
    return described or marker or file.suffix.lower() in (".md", ".crc", ".md5", ".sha256")
