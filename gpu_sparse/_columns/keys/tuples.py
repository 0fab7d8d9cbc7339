"""Keys of several parts: packed into one integer, or joined as bytes."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ..._base import extension
from ..._base.checks import show
from ..._base.threads import get_threads
from ..._base.types import Array, Column, Host
from ..columns import (
    BadItem,
    BadType,
    BadValue,
    Parts,
    as_column,
    first_true,
    is_device,
    namespace,
    on_host,
)
from .codec import Codec, KeyCodec, KeyField
from .ragged import LONGEST, Ragged, RaggedCodec


def _is_column(part: object) -> bool:
    sized = hasattr(part, "__len__") or hasattr(part, "__dlpack__")
    return sized and not isinstance(part, str | bytes | bytearray | tuple | np.generic)


class _Tuples(Codec):
    """Takes one tuple, a list of them, a tuple of columns, or a frame or record array."""

    _parts: Sequence[Any]

    def column(self, keys: Any) -> tuple[Column, bool]:
        if isinstance(keys, Parts):
            return keys, False
        if isinstance(keys, tuple) and keys and all(map(_is_column, keys)):
            columns = list(keys)
        elif isinstance(keys, tuple) and not (keys and isinstance(keys[0], tuple)):
            return [keys], True
        elif hasattr(keys, "column_names"):
            columns = list(keys.columns)
        elif hasattr(keys, "iloc") and keys.ndim == 2:
            columns = [keys.iloc[:, i] for i in range(keys.shape[1])]
        elif hasattr(keys, "get_columns"):
            columns = keys.get_columns()
        elif isinstance(keys, np.ndarray) and keys.dtype.names:
            columns = [keys[name] for name in keys.dtype.names]
        elif (isinstance(keys, np.ndarray) or is_device(keys)) and keys.ndim == 2:
            columns = [keys[:, i] for i in range(keys.shape[1])]
        else:
            return as_column(keys, "keys")
        if len(columns) != len(self._parts):
            raise ValueError(f"keys must have {len(self._parts)} columns, got {len(columns)}")
        columns = [as_column(column, "keys")[0] for column in columns]
        if len(lengths := set(map(len, columns))) > 1:
            raise ValueError(f"the columns of keys differ in length: {show(sorted(lengths))}")
        return Parts(columns), False

    def _columns(self, keys: Column) -> list[Column]:
        if isinstance(keys, Parts):
            return keys.columns
        count = len(self._parts)
        if not (set(map(type, keys)) <= {tuple} and set(map(len, keys)) <= {count}):
            for position, key in enumerate(keys):
                if not isinstance(key, tuple | list) or len(key) != count:
                    problem = f"keys must be tuples of {count} parts, got {show(key)}"
                    raise BadType(problem, position)
        flat = list(itertools.chain.from_iterable(keys))
        return [flat[i::count] for i in range(count)]

    def _part_fields(self) -> list[KeyField]:
        """The field of each part, or none at all if any part has none."""
        fields = [field for part in self._parts for field in part.fields()]
        return fields if len(fields) == len(self._parts) else []

    def _encoded(self, number: int, column: Column) -> Column:
        try:
            return self._parts[number].encode(column)
        except BadItem as error:
            raise type(error)(f"part {number + 1}: " + error.problem, error.position) from None

    def accepts(self, key: object) -> bool:
        return (
            type(key) is tuple
            and len(key) == len(self._parts)
            and all(part.accepts(item) for part, item in zip(self._parts, key, strict=True))
            and sum(len(item) for item in key if isinstance(item, str | bytes)) < LONGEST // 8
        )


class Packed(_Tuples, KeyCodec):
    """Parts of fixed width side by side in one integer, the first in its lowest bits."""

    def __init__(self, parts: Sequence[KeyCodec]) -> None:
        self._parts = parts
        self._shifts = list(itertools.accumulate((part.bits for part in parts), initial=0))
        super().__init__(1 << self._shifts[-1])
        if all(part.unsigned for part in parts):
            self.places = [(at, part.bits) for at, part in zip(self._shifts, parts, strict=False)]

    def encode(self, column: Column) -> Array:
        columns = self._columns(column)
        if not all(map(is_device, columns)):
            columns = list(map(on_host, columns))
            limbs = np.empty((len(column), self.width), np.uint64)
            if extension.native and self._pack(self._integers(columns, unchecked=True), limbs):
                return limbs
        limbs = namespace(columns[0]).zeros((len(column), self.width), np.uint64)
        for items, shift, bits in self._integers(columns, unchecked=False):
            at, left = divmod(shift, 64)
            limbs[:, at] = limbs[:, at] | items << np.uint64(left)
            if left + bits > 64:
                limbs[:, at + 1] = items >> np.uint64(64 - left)
        return limbs

    def fields(self) -> list[KeyField]:
        pairs = zip(self._part_fields(), self._shifts, strict=False)
        return [field._replace(shift=shift) for field, shift in pairs]

    def _integers(self, columns: list[Column], unchecked: bool) -> list[tuple[Array, int, int]]:
        """Integer columns, each with its lowest bit and its bits in the key."""
        fields = []
        for number, (part, column) in enumerate(zip(self._parts, columns, strict=True)):
            shift, numbers = self._shifts[number], isinstance(column, np.ndarray)
            if unchecked and part.unsigned and numbers and column.dtype.kind in "iu":
                native = column.astype(column.dtype.newbyteorder("="), copy=False)
                fields.append((native, shift, part.bits))
            else:
                limbs, bits = self._encoded(number, column), min(part.bits, 64)
                fields += [(limbs[:, j], shift + 64 * j, bits) for j in range(part.width)]
        return fields

    def _pack(self, fields: list[tuple[Host, int, int]], limbs: Host) -> bool:
        described = [
            (a.ctypes.data, a.strides[0], a.itemsize * (-1 if a.dtype.kind == "i" else 1), *place)
            for a, *place in fields
        ]
        return bool(extension.native.pack(described, limbs, get_threads()))

    def decode(self, limbs: Host) -> tuple[Host, Host]:
        data, columns = np.ascontiguousarray(limbs, "<u8").view(np.uint8), []
        for part, shift in zip(self._parts, self._shifts, strict=False):
            own = np.zeros((len(limbs), 8 * part.width), np.uint8)
            own[:, : part.bits // 8] = data[:, shift // 8 : (shift + part.bits) // 8]
            columns.append(part.decode(own.view("<u8"))[0].tolist())
        keys = np.fromiter(zip(*columns, strict=True), object, len(limbs))
        return keys, np.asarray(~data[:, self.bits // 8 :].any(axis=1))


class Joined(_Tuples, RaggedCodec):
    """The parts' bytes one after another.

    A part with a size in `sizes` always has that many. Each other part, unless it is the last,
    comes behind two bytes of its length.
    """

    def __init__(self, parts: Sequence[RaggedCodec], sizes: Sequence[int]) -> None:
        self._parts, self._sizes = parts, sizes
        self._marked = [not size for size in sizes[:-1]] + [False]

    def encode(self, column: Column) -> Ragged:
        parts: list[Ragged] = [self._encoded(*each) for each in enumerate(self._columns(column))]
        marked, count = list(zip(parts, self._marked, strict=True)), len(column)
        if extension.native:
            size = sum(int(p.offsets[-1] - p.offsets[0]) + 2 * count * mark for p, mark in marked)
            keys = Ragged(np.empty(count + 1, np.int64), np.empty(size + 16, np.uint8))
            given = [(part.offsets, part.data, mark) for part, mark in marked]
            extension.native.join_parts(given, keys.offsets, keys.data)
        else:
            rows = ([(part.item(row), mark) for part, mark in marked] for row in range(count))
            keys = Ragged.of_items(
                [b"".join(len(b).to_bytes(2, "little") * mark + b for b, mark in r) for r in rows]
            )
        if keys.longest > LONGEST:
            position = first_true(np.diff(keys.offsets) > LONGEST)
            raise BadValue(f"the parts of a key take more than {LONGEST:,} bytes", position)
        return keys

    def fields(self) -> list[KeyField]:
        pairs = zip(self._part_fields(), self._marked, strict=False)
        return [field._replace(marked=marked) for field, marked in pairs]

    def rows_on_device(self, column: Column) -> Array | None:
        if not (isinstance(column, Parts) and all(map(is_device, column.columns))):
            return None
        pieces, xp = [], namespace(column.columns[0])
        for part, own, marked in zip(self._parts, column.columns, self._marked, strict=True):
            if (rows := part.rows_on_device(own)) is None:
                return None
            length = xp.full((len(own), 1), rows.shape[1], np.uint16).view(np.uint8)
            pieces += [length, rows] if marked else [rows]
        return xp.concatenate(pieces, axis=1)

    def decode(self, data: bytes) -> Hashable:
        key = []
        for part, size in zip(self._parts[:-1], self._sizes, strict=False):
            start, end = (0, size) if size else (2, 2 + int.from_bytes(data[:2], "little"))
            if end > len(data):
                raise ValueError("no key has these bytes")
            key.append(part.decode(data[start:end]))
            data = data[end:]
        return (*key, self._parts[-1].decode(data))
