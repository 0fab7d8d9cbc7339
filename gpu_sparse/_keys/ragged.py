"""Keys as byte strings of any length, for a scheme that spells long keys out."""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.checks import show
from .._support.columns import BadType, BadValue, as_column, first_true, is_device
from .._support.types import Host
from .addresses import AddressCodec
from .codec import Codec, KeyCodec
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
    def of(cls, data: Any, lengths: Host) -> "Ragged":
        """From the keys' bytes, end to end."""
        return cls(np.concatenate([[0], np.cumsum(lengths)]), np.frombuffer(data, np.uint8))

    @classmethod
    def of_items(cls, items: Sequence[bytes]) -> "Ragged":
        """From a list."""
        return cls.of(b"".join(items), np.fromiter(map(len, items), np.int64, len(items)))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, rows: slice) -> "Ragged":
        start, stop, _ = rows.indices(len(self))
        return Ragged(self.offsets[start : stop + 1], self.data)

    def item(self, row: int) -> bytes:
        """One key."""
        return self.data[self.offsets[row] : self.offsets[row + 1]].tobytes()

    def to_arrow(self, text: bool) -> Any:
        """The same memory as an Arrow array. Text is not checked."""
        import pyarrow as pa

        buffers = [None, pa.py_buffer(self.offsets), pa.py_buffer(self.data)]
        return pa.Array.from_buffers(
            pa.large_string() if text else pa.large_binary(), len(self), buffers
        )


class RaggedCodec(Codec):
    """Converts between one type of key and byte strings."""

    @abc.abstractmethod
    def encode(self, column: Any) -> Ragged:
        """The bytes of a column of keys. Raises a `BadItem` for the first bad one."""

    @abc.abstractmethod
    def decode(self, data: bytes) -> Any:
        """The key with these bytes. Raises `ValueError` if there is none."""


class Strings(RaggedCodec):
    """Text in UTF-8, or bytes as they are."""

    text: bool
    limits = 0, LONGEST

    def __init__(self, text: bool) -> None:
        self.text = text

    def column(self, keys: Any) -> tuple[Any, bool]:
        return (keys, False) if isinstance(keys, Ragged) else super().column(keys)

    def encode(self, column: Any) -> Ragged:
        if isinstance(column, Ragged):
            if column.longest <= LONGEST:
                return column
            column = column.to_arrow(self.text)  # for the error
        return Ragged(*joined(column, self.text, LONGEST, "the limit"))

    def decode(self, data: bytes) -> Any:
        return data.decode() if self.text else data

    def accepts(self, key: Any) -> bool:
        if self.text:
            return type(key) is str and len(key) <= LONGEST // 4 and key.isprintable()
        return type(key) is bytes and len(key) <= LONGEST


class Limbs(RaggedCodec):
    """The limbs of a codec of fixed width, lowest byte first."""

    def __init__(self, codec: KeyCodec) -> None:
        self._codec = codec

    def _limbs(self, column: Any) -> Host:
        limbs: Host = self._codec.encode(column.get() if is_device(column) else column)
        return limbs.astype("<u8", copy=False)

    def encode(self, column: Any) -> Ragged:
        limbs = self._limbs(column)
        return Ragged.of(limbs.tobytes(), np.full(len(limbs), 8 * self._codec.width))

    def decode(self, data: bytes) -> Any:
        keys, valid = self._codec.decode(np.frombuffer(data, "<u8").reshape(1, self._codec.width))
        if not valid[0]:
            raise ValueError("no key has these bytes")
        return keys.tolist()[0]

    def accepts(self, key: object) -> bool:
        return self._codec.accepts(key)


class Addresses(Limbs):
    """Four bytes for IPv4, and sixteen for IPv6."""

    _MAPPED = b"\xff\xff" + bytes(10)

    def __init__(self) -> None:
        super().__init__(AddressCodec(2**128))

    def encode(self, column: Any) -> Ragged:
        limbs = self._limbs(column)
        lengths = np.where((limbs[:, 1] == 0) & (limbs[:, 0] >> 32 == 0xFFFF), 4, 16)
        return Ragged.of(limbs.view(np.uint8)[np.arange(16) < lengths[:, None]], lengths)

    def decode(self, data: bytes) -> Any:
        return super().decode(data + self._MAPPED if len(data) == 4 else data)


class Parts:
    """Columns of one length, sliced together."""

    def __init__(self, columns: list[Any]) -> None:
        self.columns = columns

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, rows: slice) -> "Parts":
        return Parts([column[rows] for column in self.columns])


class Tuples(RaggedCodec):
    """The parts one after another, each but the last behind two bytes of its length."""

    def __init__(self, parts: Sequence[RaggedCodec]) -> None:
        self._parts = parts

    def column(self, keys: Any) -> tuple[Any, bool]:
        """Takes one tuple, a list of them, or a frame or record array with a column a part."""
        if isinstance(keys, tuple) and not (keys and isinstance(keys[0], tuple)):
            return [keys], True
        if isinstance(keys, Parts):
            return keys, False
        if hasattr(keys, "column_names"):
            columns = list(keys.columns)
        elif hasattr(keys, "iloc") and keys.ndim == 2:
            columns = [keys.iloc[:, i] for i in range(keys.shape[1])]
        elif hasattr(keys, "get_columns"):
            columns = keys.get_columns()
        elif isinstance(keys, np.ndarray) and (keys.dtype.names or keys.ndim == 2):
            columns = (
                [keys[name] for name in keys.dtype.names] if keys.dtype.names else list(keys.T)
            )
        else:
            return as_column(keys, "keys")
        if len(columns) != len(self._parts):
            raise ValueError(f"keys must have {len(self._parts)} columns, got {len(columns)}")
        return Parts([as_column(column, "keys")[0] for column in columns]), False

    def encode(self, column: Any) -> Ragged:
        import pyarrow as pa
        import pyarrow.compute as pc

        columns = column.columns if isinstance(column, Parts) else self._transposed(column)
        encoded = [part.encode(keys) for part, keys in zip(self._parts, columns, strict=True)]
        pieces = []
        for keys in encoded[:-1]:
            lengths = np.diff(keys.offsets).astype("<u2")
            pieces += [Ragged.of(lengths.tobytes(), np.full(len(lengths), 2)), keys]
        arrays = (piece.to_arrow(text=False) for piece in [*pieces, encoded[-1]])
        whole = pc.binary_join_element_wise(*arrays, pa.scalar(b"", pa.large_binary()))
        keys = Ragged(*joined(whole, False, 2**62, ""))
        if keys.longest > LONGEST:
            position = first_true(np.diff(keys.offsets) > LONGEST)
            raise BadValue(f"the parts of a key take more than {LONGEST:,} bytes", position)
        return keys

    def _transposed(self, keys: Any) -> list[list[Any]]:
        count = len(self._parts)
        if not (set(map(type, keys)) <= {tuple} and set(map(len, keys)) <= {count}):
            for position, key in enumerate(keys):
                if not isinstance(key, tuple | list) or len(key) != count:
                    raise BadType(
                        f"keys must be tuples of {count} parts, got {show(key)}", position
                    )
        flat = list(itertools.chain.from_iterable(keys))
        return [flat[i::count] for i in range(count)]

    def decode(self, data: bytes) -> Any:
        key = []
        for part in self._parts[:-1]:
            end = 2 + int.from_bytes(data[:2], "little")
            if end > len(data):
                raise ValueError("no key has these bytes")
            key.append(part.decode(data[2:end]))
            data = data[end:]
        return (*key, self._parts[-1].decode(data))

    def accepts(self, key: object) -> bool:
        return (
            type(key) is tuple
            and len(key) == len(self._parts)
            and all(part.accepts(item) for part, item in zip(self._parts, key, strict=True))
            and sum(len(item) for item in key if isinstance(item, str | bytes)) < LONGEST // 8
        )
