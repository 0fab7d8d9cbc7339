"""A block of JSON Lines through Arrow's reader, where that is sure to agree with `json_rows`."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from .._keys.ragged import Ragged
from .._support.threads import get_threads
from .spec import Spec
from .text import is_text

_SAMPLE = 50  # lines that show each field's type
_TYPES = {str: pa.string(), int: pa.int64(), bool: pa.bool_()}


def _path(records: list[Any], name: str) -> tuple[list[str], set[type]]:
    """The way to a field, by its whole name or through objects, and the types that it has."""
    for path in [name], name.split("."):
        values = records
        for step in path:
            values = [value.get(step) for value in values if isinstance(value, dict)]
        if kinds := {type(value) for value in values if value is not None}:
            break
    return path, kinds


def _fields(tree: dict[str, Any]) -> list[Any]:
    return [(name, pa.struct(_fields(v)) if isinstance(v, dict) else v) for name, v in tree.items()]


def read_block(block: bytes, lines: int, spec: Spec) -> list[Any] | None:
    """The columns of a block that has an object on each line. None if any line needs care."""
    if not block.startswith(b"{") or block.count(b"\n{") != lines - 1:
        return None
    try:
        records = list(map(json.loads, block[: 2**18].split(b"\n", _SAMPLE)[:-1]))
        found, tree = [_path(records, name) for name in spec.columns], dict[str, Any]()
        for name, (path, kinds) in zip(spec.columns, found, strict=True):
            weight = name in spec.weight and name not in spec.key and kinds <= {int, float}
            branch = tree
            for step in path[:-1]:
                branch = branch.setdefault(step, {})
            (kind,) = {float} if weight and float in kinds else kinds
            branch[path[-1]] = pa.float64() if weight and kind is float else _TYPES[kind]
        parsing = pa.json.ParseOptions(pa.schema(_fields(tree)), unexpected_field_behavior="ignore")
        reading = pa.json.ReadOptions(use_threads=get_threads() > 1, block_size=2**19)
        table = pa.json.read_json(pa.BufferReader(block), reading, parsing)
        columns = [pc.struct_field(table[p[0]], p[1:]) if p[1:] else table[p[0]] for p, _ in found]
        columns = [column.combine_chunks() for column in columns]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, pa.ArrowException):
        return None
    sure = all(
        _is_sure(c, name, block, spec) for c, name in zip(columns, spec.columns, strict=True)
    )
    return columns if sure and len(table) == lines else None


def _is_sure(column: Any, name: str, block: bytes, spec: Spec) -> bool:
    if column.null_count:  # the field may be there under another spelling
        last, whole = f'{name.rpartition(".")[2]}"'.encode(), f'"{name}"'.encode()
        if spec.empty == "error" and name not in spec.others:
            return False
        if block.lower().count(last.lower()) != block.count(last) or (
            "." in name and whole in block
        ):
            return False
    if column.type == pa.float64():  # a large number may have lost digits
        numbers = column.fill_null(0).to_numpy()
        return bool((abs(numbers[np.rint(numbers) == numbers]) < 2**32).all())
    return column.type != pa.string() or is_text(Ragged.of_arrow(column.fill_null("")))
