"""A block of JSON Lines through Arrow's reader, where that is sure to agree with `json_rows`."""

import functools
import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from ..._base.threads import get_threads
from ..._base.types import ArrowArray
from ..._columns.keys.ragged import Ragged
from ..spec import Spec
from ..text.lines import is_text

_SAMPLE = 50  # lines that show each field's type
_TYPES = {str: pa.string(), int: pa.int64(), bool: pa.bool_()}


def _path(records: list[object], name: str) -> tuple[list[str], set[type]]:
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


def _child(struct: ArrowArray, name: str) -> ArrowArray:
    return struct.flatten()[struct.type.get_field_index(name)]


def _plain(column: ArrowArray) -> ArrowArray:
    """Text that needs no trimming as `Ragged`, which is quicker to convert."""
    if column.type != pa.string() or column.null_count:
        return column
    text = Ragged.of_arrow(column)
    if not np.diff(text.offsets).all():
        return column
    ends = text.data.view(np.int8)[np.concatenate([text.offsets[:-1], text.offsets[1:] - 1])]
    return text if ends.min() > ord(" ") else column


def read_block(block: bytes, spec: Spec) -> list[Ragged | ArrowArray] | None:
    """The columns of a block that has an object on each line. None if any line needs care."""
    data = np.frombuffer(block, np.uint8)
    starts = np.flatnonzero(data[:-1] == ord("\n")) + 1
    if not block.startswith(b"{") or (data[starts] != ord("{")).any():
        return None
    try:
        records = list(map(json.loads, block[: 2**16].split(b"\n", _SAMPLE)[:-1]))
        found, tree = [_path(records, name) for name in spec.columns], dict[str, Any]()
        for name, (path, kinds) in zip(spec.columns, found, strict=True):
            weight = name in spec.weight and name not in spec.key and kinds <= {int, float}
            branch = tree
            for step in path[:-1]:
                branch = branch.setdefault(step, {})
            (kind,) = {float} if weight and float in kinds else kinds
            branch[path[-1]] = pa.float64() if weight and kind is float else _TYPES[kind]
        parsing = pa.json.ParseOptions(pa.schema(_fields(tree)), unexpected_field_behavior="ignore")
        reading = pa.json.ReadOptions(
            use_threads=get_threads() > 1,
            block_size=max(2**19, 2 * int(np.diff(starts, prepend=0, append=len(data)).max())),
        )
        table = pa.json.read_json(pa.BufferReader(block), reading, parsing)
        columns = [functools.reduce(_child, p[1:], table[p[0]].combine_chunks()) for p, _ in found]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, pa.ArrowException):
        return None
    sure = all(
        _is_sure(c, name, block, spec) for c, name in zip(columns, spec.columns, strict=True)
    )
    return list(map(_plain, columns)) if sure and len(table) == len(starts) + 1 else None


def _is_sure(column: ArrowArray, name: str, block: bytes, spec: Spec) -> bool:
    if column.null_count:  # the field may be there under a slightly different name
        last = f'{name.rpartition(".")[2]}"'.encode()
        if spec.empty == "error" and name not in spec.others:
            return False
        if block.lower().count(last.lower()) != block.count(last):
            return False
        if "." in name and block.count(last) != len(column) - column.null_count:
            return False  # the dots may be in a name in some rows, and between names in others
    if column.type == pa.float64():  # a large number may have lost digits
        numbers = (column.fill_null(0) if column.null_count else column).to_numpy()
        return bool(
            ((abs(numbers) < 2**32) | ((np.rint(numbers) != numbers) & ~np.isnan(numbers))).all()
        )
    return column.type != pa.string() or is_text(Ragged.of_arrow(column))
