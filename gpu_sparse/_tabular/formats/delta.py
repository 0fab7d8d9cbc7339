"""Delta tables, whose folders keep files that the table no longer uses."""

import functools
import json
import os
import urllib.parse
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError

_PLAIN_FEATURES = {"timestampNtz"}  # those that leave the files' meaning alone


class DeltaTable(NamedTuple):
    """A table at its latest version."""

    files: dict[Path, None]  #: absolute, in the order of the log
    columns: list[str]  #: with dots for nested ones


def absolute(path: str | Path) -> Path:
    """A path from the root, with its links kept."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def table_around(path: str) -> DeltaTable | None:
    """The table that this file or folder is, or is part of."""
    place = absolute(path)
    root = next((up for up in (place, *place.parents) if (up / "_delta_log").is_dir()), None)
    if root is None:
        return None
    try:
        return _replayed(root, (root / "_delta_log").stat().st_mtime_ns)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path}: this Delta table cannot be read ({error}); export it as Parquet"
        ) from None


def _leaves(fields: list[dict[str, Any]]) -> Iterator[str]:
    for field in fields:
        if isinstance(field["type"], dict) and field["type"].get("type") == "struct":
            yield from (f"{field['name']}.{leaf}" for leaf in _leaves(field["type"]["fields"]))
        else:
            yield field["name"]


@functools.lru_cache(maxsize=4)
def _replayed(root: Path, changed: int) -> DeltaTable:
    """Replay the log. `changed` tells a log that has grown from the one that was cached."""
    commits = sorted((root / "_delta_log").glob("[0-9]" * 20 + ".json"))
    if not commits or [int(commit.stem) for commit in commits] != list(range(len(commits))):
        raise ValueError("its log does not reach back to version 0")
    live: dict[str, bool] = {}  # whether each has a deletion vector
    columns: list[str] = []
    for commit in commits:
        actions = [json.loads(line) for line in commit.read_bytes().splitlines() if line.strip()]
        for action in actions:
            protocol, settings = action.get("protocol") or {}, action.get("metaData") or {}
            mapped = settings.get("configuration", {}).get("delta.columnMapping.mode", "none")
            features = set(protocol.get("readerFeatures") or ()) - _PLAIN_FEATURES
            if features - {"deletionVectors"} or mapped != "none":
                raise ValueError(f"it uses {', '.join(sorted(features)) or 'column mapping'}")
            if schema := settings.get("schemaString"):
                columns = list(_leaves(json.loads(schema).get("fields", [])))
            if removed := action.get("remove"):
                live.pop(removed["path"], None)
        for added in filter(None, (action.get("add") for action in actions)):
            live[added["path"]] = bool(added.get("deletionVector"))
    if any(live.values()):
        raise ValueError("it uses deletion vectors")
    return DeltaTable(dict.fromkeys(root / urllib.parse.unquote(name) for name in live), columns)
