"""Keys as byte strings of any length, for a scheme that takes long keys."""

import abc
import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ..._base import extension
from ..._base.types import Array, ArrowArray, Column, Host
from ..columns import is_device, on_host
from .codec import Codec, FieldKind, KeyCodec, KeyField
from .strings import joined

LENGTH_BITS = 14
LONGEST = 2**LENGTH_BITS - 1  #: bytes in a key


@dataclasses.dataclass(frozen=True)
class Ragged:
    """Key i is data[offsets[i] : offsets[i + 1]]."""

    offsets: Host  #: int64
    data: Host  #: uint8
    most: int | None = None  #: a bound on the keys' lengths, if one is known

    @functools.cached_property
    def longest(self) -> int:
        """A bound on the keys' lengths."""
        return int(np.diff(self.offsets).max(initial=0)) if self.most is None else self.most

    @classmethod
    def of(cls, data: bytes | Host, lengths: Host) -> "Ragged":
        """From the keys' bytes, end to end."""
        return cls(np.concatenate([[0], np.cumsum(lengths)]), np.frombuffer(data, np.uint8))

    @classmethod
    def of_rows(cls, rows: Host) -> "Ragged":
        """From a matrix with a key's bytes in each row."""
        data, size = np.ascontiguousarray(rows).view(np.uint8), rows.shape[1] * rows.itemsize
        return cls(np.arange(0, data.size + 1, size), data.reshape(-1), size)

    @classmethod
    def of_items(cls, items: Sequence[bytes]) -> "Ragged":
        """From a list."""
        return cls.of(b"".join(items), np.fromiter(map(len, items), np.int64, len(items)))

    @classmethod
    def of_arrow(cls, array: ArrowArray) -> "Ragged":
        """The memory of an Arrow array of strings or bytes, which has no nulls."""
        return cls(*joined(array, "string" in str(array.type), 2**62, ""))

    @classmethod
    def joined(cls, parts: Sequence["Ragged"]) -> "Ragged":
        """Several batches as one."""
        data = np.concatenate([part.data[part.offsets[0] : part.offsets[-1]] for part in parts])
        return cls.of(data, np.concatenate([np.diff(part.offsets) for part in parts]))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, rows: slice) -> "Ragged":
        start, stop, _ = rows.indices(len(self))
        return Ragged(self.offsets[start : stop + 1], self.data)

    def item(self, row: int) -> bytes:
        """One key."""
        return self.data[self.offsets[row] : self.offsets[row + 1]].tobytes()

    def take(self, rows: Host) -> "Ragged":
        """A copy of some keys."""
        if not extension.native:
            return Ragged.of_arrow(self.to_arrow(text=False).take(rows))
        return self.stretches(self.offsets[rows], self.offsets[1:][rows])

    def stretches(self, starts: Host, stops: Host) -> "Ragged":
        """A copy of the bytes of `data` from each start to its stop."""
        if not extension.native:
            ends = zip(starts, stops, strict=True)
            return Ragged.of_items([self.data[start:stop].tobytes() for start, stop in ends])
        offsets = np.zeros(len(starts) + 1, np.int64)
        np.cumsum(stops - starts, out=offsets[1:])
        data = np.empty(offsets[-1], np.uint8)
        extension.native.take_strings(self.data, starts, offsets, data)
        return Ragged(offsets, data)

    def to_arrow(self, text: bool) -> ArrowArray:
        """The same memory as an Arrow array. Text is not checked."""
        import pyarrow as pa

        buffers = [None, pa.py_buffer(self.offsets), pa.py_buffer(self.data)]
        return pa.Array.from_buffers(
            pa.large_string() if text else pa.large_binary(), len(self), buffers
        )


class RaggedCodec(Codec):
    """Converts between one type of key and byte strings."""

    @abc.abstractmethod
    def encode(self, column: Column) -> Ragged:
        """The bytes of a column of keys. Raises a `BadItem` for the first bad one."""

    @abc.abstractmethod
    def decode(self, data: bytes) -> Hashable:
        """The key with these bytes. Raises `ValueError` if there is none."""

    def rows_on_device(self, column: Column) -> Array | None:
        """`encode` as a row of bytes for each key, if the column is integers on a GPU."""
        return None


class Strings(RaggedCodec):
    """Text in UTF-8, or bytes as they are."""

    text: bool
    limits = 0, LONGEST

    def __init__(self, text: bool) -> None:
        self.text = text

    def column(self, keys: Any) -> tuple[Column, bool]:
        return (keys, False) if isinstance(keys, Ragged) else super().column(keys)

    def encode(self, column: Column) -> Ragged:
        if isinstance(column, Ragged):
            if column.longest <= LONGEST:
                return column
            column = column.to_arrow(self.text)  # for the error
        return Ragged(*joined(column, self.text, LONGEST, "the limit"))

    def decode(self, data: bytes) -> Hashable:
        return data.decode() if self.text else data

    def accepts(self, key: object) -> bool:
        if self.text:
            return type(key) is str and len(key) <= LONGEST // 4 and key.isprintable()
        return type(key) is bytes and len(key) <= LONGEST

    def fields(self) -> list[KeyField]:
        return [KeyField(FieldKind.TEXT if self.text else FieldKind.BYTES, LONGEST)]


class Limbs(RaggedCodec):
    """The limbs of a codec of fixed width, lowest byte first; or only the first `size` bytes."""

    def __init__(self, codec: KeyCodec, size: int = 0) -> None:
        self._codec, self._size = codec, size or 8 * codec.width

    def encode(self, column: Column) -> Ragged:
        limbs = self._codec.encode(on_host(column))
        return Ragged.of_rows(self._leading_bytes(limbs))

    def _leading_bytes(self, limbs: Array) -> Array:
        """The first `size` bytes of each key, as a row of uint8."""
        if self._size in (1, 2, 4):  # a cast is quicker than a strided copy
            return limbs.astype(f"<u{self._size}").view(np.uint8)
        rows = limbs.view(np.uint8)
        return rows if self._size == rows.shape[1] else rows[:, : self._size].copy()

    def rows_on_device(self, column: Column) -> Array | None:
        if not (is_device(column) and len(column)):
            return None
        return self._leading_bytes(self._codec.encode(column))

    def decode(self, data: bytes) -> Hashable:
        width = self._codec.width
        limbs = np.frombuffer(data.ljust(8 * width, b"\0"), "<u8").reshape(1, width)
        keys, valid = self._codec.decode(limbs)
        if len(data) != self._size or not valid[0]:
            raise ValueError("no key has these bytes")
        key: Hashable = keys.tolist()[0]
        return key

    def accepts(self, key: object) -> bool:
        return self._codec.accepts(key)

    def fields(self) -> list[KeyField]:
        return [field._replace(size=self._size) for field in self._codec.fields()]
