"""Text and byte-string keys."""

import contextlib
from typing import Any

import numpy as np

from ..._base.checks import show
from ..._base.types import Column, Host
from ..columns import BadType, BadValue, KeyTooLong, first_true, is_arrow
from .codec import FieldKind, KeyCodec, KeyField


def joined(column: Column, text: bool, limit: int, setting: str) -> tuple[Host, Host, int]:
    """The keys' int64 offsets and their bytes, as Arrow lays them out, and the greatest length.

    There is no loop in Python. A key of more than `limit` bytes is an error that names `setting`.
    """
    if len(column) == 0:
        return np.zeros(1, np.int64), np.zeros(0, np.uint8), 0
    if is_arrow(column):
        offsets, data = _arrow_buffers(column, text)
        lengths = np.diff(offsets)
    else:
        if isinstance(column, list) or column.dtype.kind in "OT":
            data, lengths = _join_items(
                column if isinstance(column, list) else column.tolist(), text
            )
        elif column.dtype.kind == ("U" if text else "S"):
            data, lengths = _join_fixed(column)
        else:
            raise BadType(f"keys must be {_name(text)}, got an array of {column.dtype}", 0)
        offsets = np.concatenate([[0], np.cumsum(lengths)])
    if (longest := int(lengths.max())) > limit:
        raise _too_long(column, lengths, limit, setting)
    return offsets.astype(np.int64, copy=False), np.frombuffer(data, np.uint8), longest


def padded(column: Column, text: bool, limit: int, width: int, fill: bytes) -> tuple[Host, Host]:
    """Each key's bytes in a row of `width`, followed by `fill`; and the keys' lengths.

    A key of more than `limit` bytes is an error.
    """
    if len(column) == 0:
        return np.zeros((0, width), np.uint8), np.zeros(0, np.int64)
    offsets, data, longest = joined(column, text, limit, "key_bytes")
    lengths = np.diff(offsets)
    if is_arrow(column):
        return _padded_arrow(offsets, data, width, fill), lengths
    matrix = np.full((len(lengths), width), fill[0], np.uint8)
    matrix[:, :longest][np.arange(longest) < lengths[:, None]] = data
    return matrix, lengths


def _name(text: bool) -> str:
    return "str" if text else "bytes"


def _too_long(column: Column, lengths: Host, limit: int, setting: str) -> BadValue:
    position = first_true(lengths > limit)
    key = column[position]
    key = key.as_py() if is_arrow(column) else key.item() if hasattr(key, "item") else key
    error = KeyTooLong if setting == "key_bytes" else BadValue
    return error(
        f"key {show(key)} is too long: {lengths[position]} bytes where {setting} is {limit}",
        position,
    )


def _join_items(keys: list[Any], text: bool) -> tuple[bytes, Host]:
    with contextlib.suppress(UnicodeEncodeError):  # the loop below names the key
        if set(map(type, keys)) == {str if text else bytes}:
            items = list(map(str.encode, keys)) if text else keys
            return b"".join(items), np.fromiter(map(len, items), np.int64, len(items))
    keys = list(keys)
    for position, key in enumerate(keys):
        if not isinstance(key, str if text else bytes | bytearray):
            got = f"{type(key).__name__} {show(key)}"
            raise BadType(f"keys must be {_name(text)}, got {got}", position)
        if isinstance(key, str):
            try:
                keys[position] = key.encode()
            except UnicodeEncodeError:
                raise BadValue(f"key {show(key)} is not valid Unicode", position) from None
    return b"".join(keys), np.fromiter(map(len, keys), np.int64, len(keys))


def _join_fixed(column: Host) -> tuple[bytes, Host]:
    """The concatenated bytes of a NumPy "U" or "S" array, and each element's share of them."""
    text = column.dtype.kind == "U"
    column = np.ascontiguousarray(column, column.dtype.newbyteorder("<"))
    units = column.view("<u4" if text else np.uint8).reshape(len(column), -1)
    lengths = np.strings.str_len(column)
    used = units[np.arange(units.shape[1]) < lengths[:, None]]
    if not text or used.max(initial=0) < 0x80:
        return used.astype(np.uint8).tobytes(), lengths
    invalid = ((units >= 0xD800) & (units < 0xE000)).any(axis=1)
    if invalid.any():
        position = first_true(invalid)
        raise BadValue(f"key {show(str(column[position]))} is not valid Unicode", position)
    for start in (0x80, 0x800, 0x10000):  # where UTF-8 takes one more byte
        lengths += (units >= start).sum(axis=1)
    return used.tobytes().decode("utf-32-le").encode(), lengths


def _arrow_buffers(column: Column, text: bool) -> tuple[Host, bytes]:
    import pyarrow as pa

    if ("string" in str(column.type)) != text:
        raise BadType(f"keys must be {_name(text)}, got an Arrow array of {column.type}", 0)
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.cast(pa.large_binary())
        column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    narrow = column.type in (pa.string(), pa.binary())
    column = column if narrow else column.cast(pa.large_binary())
    _, offsets, data = column.buffers()
    rows = slice(column.offset, column.offset + len(column) + 1)
    offsets = np.frombuffer(offsets, np.int32 if narrow else np.int64, rows.stop)[rows]
    return offsets, data or b""


def _padded_arrow(offsets: Host, data: Host, width: int, fill: bytes) -> Host:
    import pyarrow as pa
    import pyarrow.compute as pc

    # The ASCII kernel counts bytes and does not look at them, so it pads any data.
    buffers, count = [None, pa.py_buffer(offsets), pa.py_buffer(data)], len(offsets) - 1
    raw = pa.Array.from_buffers(pa.large_string(), count, buffers)
    rows = pc.ascii_rpad(raw, width=width, padding=fill)
    matrix = np.frombuffer(rows.buffers()[2], np.uint8, count * width).reshape(-1, width)
    return matrix if matrix.flags.writeable else matrix.copy()


class _Strings(KeyCodec):
    def __init__(self, n: int) -> None:
        super().__init__(n)
        self.limits = 0, self.bits // 8

    def fields(self) -> list[KeyField]:
        return [KeyField(FieldKind.TEXT if self.text else FieldKind.BYTES, self.limits[1])]


class TextCodec(_Strings):
    """UTF-8, with every byte inverted. UTF-8 has no 0xFF, so zero bytes are free for padding."""

    text = True

    def encode(self, column: Column) -> Host:
        limbs = padded(column, True, self.bits // 8, 8 * self.width, b"\xff")[0].view("<u8")
        np.invert(limbs, out=limbs)
        return limbs

    def decode(self, limbs: Host) -> tuple[Host, Host]:
        raw = [row.tobytes().rstrip(b"\xff") for row in ~limbs]
        keys = [data.decode(errors="replace") for data in raw]
        valid = [key.encode() == data for key, data in zip(keys, raw, strict=True)]
        return np.array(keys, object), np.array(valid, bool)

    def accepts(self, key: object) -> bool:
        if type(key) is not str:
            return False
        if key.isascii():
            return len(key) <= self.bits // 8
        return key.isprintable() and len(key.encode()) <= self.bits // 8


class BytesCodec(_Strings):
    """The bytes, then a single 1 bit that marks their end."""

    text = False

    def encode(self, column: Column) -> Host:
        matrix, lengths = padded(column, False, self.bits // 8, 8 * self.width, b"\0")
        matrix[np.arange(len(matrix)), lengths] = 1
        return matrix.view("<u8")

    def decode(self, limbs: Host) -> tuple[Host, Host]:
        raw = [row.tobytes().rstrip(b"\0") for row in limbs]
        valid = [data.endswith(b"\1") for data in raw]
        return np.array([data[:-1] for data in raw], object), np.array(valid, bool)

    def accepts(self, key: object) -> bool:
        return type(key) is bytes and len(key) <= self.bits // 8
