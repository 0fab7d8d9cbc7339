"""A result's keys and numbers as typed Arrow columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import ArrowArray, ArrowType, Host
from ..._columns.keys import KeyType, parts_of
from ..plan import Plan


class KeyPart(NamedTuple):
    """One part of a result's keys."""

    name: str
    kind: str  #: the name of an Arrow type; or "integer" or "zoned", whose type the keys settle


def key_parts(plan: Plan, names: Sequence[str] = ()) -> tuple[KeyPart, ...]:
    """The parts of a plan's keys. Without a name for each, they are `key`, or `key_1` and so on."""
    types = parts_of(plan.keys)
    if len(names) != len(types):
        numbered = [f"key_{number + 1}" for number in range(len(types))]
        names = numbered if isinstance(plan.keys, tuple) else ["key"]
    is_wide = plan.keys == "index" and plan.n > 2**64
    kinds = ["string" if is_wide else _kind_of(each) for each in types]
    return tuple(map(KeyPart, names, kinds))


def _kind_of(key_type: KeyType) -> str:
    if key_type.written_as != "integer":
        return "binary" if key_type.written_as == "hexadecimal" else "string"
    return key_type.name if key_type.name.startswith(("int", "uint")) else "uint64"


def key_columns(keys: Host, parts: Sequence[KeyPart]) -> list[ArrowArray]:
    """A column for each part of some keys."""
    items = keys.tolist()
    if len(parts) == 1 and not (items and isinstance(items[0], tuple)):
        return [_typed(items, parts[0].kind)]
    return [_typed([key[i] for key in items], part.kind) for i, part in enumerate(parts)]


def key_column(keys: Host, plan: Plan) -> ArrowArray:
    """A plan's keys as one column, which is a struct if they are tuples."""
    import pyarrow as pa

    parts = key_parts(plan)
    columns = key_columns(keys, parts)
    if isinstance(plan.keys, tuple):
        return pa.StructArray.from_arrays(columns, [part.name for part in parts])
    return columns[0]


def _typed(items: list[object], kind: str) -> ArrowArray:
    import pyarrow as pa

    if kind == "integer":
        return _integers(items)
    if kind in ("string", "date32", "timestamp[us]", "zoned"):
        text = pa.array([None if item is None else str(item) for item in items], pa.string())
        return text if kind == "string" else _times(text, kind)
    return pa.array(items, pa.type_for_alias(kind))


def _times(text: ArrowArray, kind: str) -> ArrowArray:
    """Dates or times from their text, in nanoseconds if they need those."""
    import pyarrow as pa
    import pyarrow.compute as pc

    types: list[ArrowType] = [pa.date32()]
    if kind != "date32":
        types = [pa.timestamp(unit, "UTC" if kind == "zoned" else None) for unit in ("us", "ns")]
    present = pc.if_else(pc.equal(text, ""), None, text)
    for each in types:
        try:
            return present.cast(each)
        except pa.ArrowInvalid:
            continue
    return text


def _integers(items: list[object]) -> ArrowArray:
    """Python's integers in the first type that holds them all, or else as text."""
    import pyarrow as pa

    for kind in pa.int64(), pa.uint64(), pa.decimal128(38, 0):
        try:
            return pa.array(items, kind)
        except (pa.ArrowException, OverflowError):
            continue
    return _typed(items, "string")


def number_column(numbers: Host) -> ArrowArray:
    """Values as a column, in which NaN is null."""
    import pyarrow as pa

    if numbers.dtype == object:
        items = numbers.tolist()
        if all(type(item) is int for item in items):
            return _integers(items)
        numbers = numbers.astype(np.float64)
    return pa.array(numbers, from_pandas=True)


def distinct_names(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    """The names of key columns, with `key_` before any that another column has."""
    chosen: list[str] = []
    for name in names:
        while name in taken or name in chosen:
            name = f"key_{name}"
        chosen.append(name)
    return chosen
