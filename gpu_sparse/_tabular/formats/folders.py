"""A folder as the data files that make it up: a Parquet data set, or a Delta table."""

import json
import re
import urllib.parse
from pathlib import Path

from ..errors import InputError
from ..streams import table_format

_PLAIN_FEATURES = {"timestampNtz"}  # those of Delta that leave the files' meaning alone


def files_in(path: str) -> list[str]:
    """The path itself, or the Parquet files that a folder stands for."""
    folder = Path(path)
    if path == "-" or not folder.is_dir():
        return [path]
    if (folder / "_delta_log").is_dir():
        try:
            return _delta_files(folder)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path}: this Delta table cannot be read ({error}); export it as Parquet"
            ) from None
    found, others = list[str](), list[str]()
    for file in sorted(file for file in folder.rglob("*") if file.is_file()):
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


def partition_columns(path: str) -> dict[str, str | None]:
    """The columns that a file gets from folders named column=value, as Hive and Spark write."""
    return {
        name: None if value == "__HIVE_DEFAULT_PARTITION__" else urllib.parse.unquote(value)
        for name, value in re.findall(r"([^/\\=]+)=([^/\\]*)(?=[/\\])", path)
    }


def _is_aside(file: Path) -> bool:
    """Whether a file plainly holds no rows."""
    described = file.stem.lower() in ("readme", "license", "manifest")
    marker = file.suffix.lower() != ".parquet" and not file.stat().st_size
    return described or marker or file.suffix.lower() in (".md", ".crc", ".md5", ".sha256")


def _delta_files(folder: Path) -> list[str]:
    """The files of the latest version, by replaying the log."""
    commits = sorted((folder / "_delta_log").glob("[0-9]" * 20 + ".json"))
    if not commits or [int(commit.stem) for commit in commits] != list(range(len(commits))):
        raise ValueError("its log does not reach back to version 0")
    live: dict[str, bool] = {}
    for commit in commits:
        actions = [json.loads(line) for line in commit.read_bytes().splitlines() if line.strip()]
        for action in actions:
            protocol, settings = action.get("protocol") or {}, action.get("metaData") or {}
            mapped = settings.get("configuration", {}).get("delta.columnMapping.mode", "none")
            features = set(protocol.get("readerFeatures") or ()) - _PLAIN_FEATURES
            if features - {"deletionVectors"} or mapped != "none":
                raise ValueError(f"it uses {', '.join(sorted(features)) or 'column mapping'}")
            if removed := action.get("remove"):
                live.pop(removed["path"], None)
        for added in filter(None, (action.get("add") for action in actions)):
            live[added["path"]] = bool(added.get("deletionVector"))
    if any(live.values()):
        raise ValueError("it uses deletion vectors")
    return [str(folder / urllib.parse.unquote(name)) for name in live]
