"""Text and byte-string keys of bounded length."""

from typing import Any

import numpy as np

from .._support.checks import show
from .._support.columns import BadType, BadValue, first_true, is_arrow
from .._support.types import Host
from .codec import KeyCodec


def padded(column: Any, text: bool, limit: int, width: int, fill: bytes) -> tuple[Host, Host]:
    """Each key's bytes in a row of `width`, followed by `fill`; and the keys' lengths.

    A key of more than `limit` bytes is an error. Only lists and object arrays loop in Python.
    """
    if len(column) == 0:
        return np.zeros((0, width), np.uint8), np.zeros(0, np.int64)
    if is_arrow(column):
        return _padded_arrow(column, text, limit, width, fill)
    if isinstance(column, list) or column.dtype.kind in "OT":
        data, lengths = _join_items(list(column), text)
    elif column.dtype.kind == ("U" if text else "S"):
        data, lengths = _join_fixed(column)
    else:
        raise BadType(f"keys must be {_name(text)}, got an array of {column.dtype}", 0)
    _check_lengths(column, lengths, limit)
    matrix = np.full((len(lengths), width), fill[0], np.uint8)
    longest = int(lengths.max())
    matrix[:, :longest][np.arange(longest) < lengths[:, None]] = np.frombuffer(data, np.uint8)
    return matrix, lengths


def _name(text: bool) -> str:
    return "str" if text else "bytes"


def _check_lengths(column: Any, lengths: Host, limit: int) -> None:
    if lengths.max() > limit:
        position = first_true(lengths > limit)
        key = column[position]
        key = key.as_py() if is_arrow(column) else key.item() if hasattr(key, "item") else key
        raise BadValue(
            f"key {show(key)} is too long: {lengths[position]} bytes where key_bytes is {limit}",
            position,
        )


def _join_items(keys: list[Any], text: bool) -> tuple[bytes, Host]:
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


def _padded_arrow(
    column: Any, text: bool, limit: int, width: int, fill: bytes
) -> tuple[Host, Host]:
    import pyarrow as pa
    import pyarrow.compute as pc

    if ("string" in str(column.type)) != text:
        raise BadType(f"keys must be {_name(text)}, got an Arrow array of {column.type}", 0)
    raw = column.cast(pa.large_binary())
    if isinstance(raw, pa.ChunkedArray):
        raw = raw.combine_chunks()
    lengths = pc.binary_length(raw).to_numpy()
    _check_lengths(column, lengths, limit)
    # The ASCII kernel counts bytes and does not look at them, so it pads any data.
    rows = pc.ascii_rpad(raw.view(pa.large_string()), width=width, padding=fill)
    matrix = np.frombuffer(rows.buffers()[2], np.uint8, len(raw) * width).reshape(-1, width)
    return (matrix if matrix.flags.writeable else matrix.copy()), lengths


class TextCodec(KeyCodec):
    """UTF-8, with every byte inverted. UTF-8 has no 0xFF, so zero bytes are free for padding."""

    def encode(self, column: Any) -> Host:
        words = padded(column, True, self.bits // 8, 8 * self.width, b"\xff")[0].view("<u8")
        np.invert(words, out=words)
        return words

    def decode(self, words: Host) -> tuple[Host, Host]:
        raw = [row.tobytes().rstrip(b"\xff") for row in ~words]
        keys = [data.decode(errors="replace") for data in raw]
        valid = [key.encode() == data for key, data in zip(keys, raw, strict=True)]
        return np.array(keys, object), np.array(valid, bool)

    def accepts(self, key: object) -> bool:
        if type(key) is not str:
            return False
        if key.isascii():
            return len(key) <= self.bits // 8
        return key.isprintable() and len(key.encode()) <= self.bits // 8


class BytesCodec(KeyCodec):
    """The bytes, then a single 1 bit that marks their end."""

    def encode(self, column: Any) -> Host:
        matrix, lengths = padded(column, False, self.bits // 8, 8 * self.width, b"\0")
        matrix[np.arange(len(matrix)), lengths] = 1
        return matrix.view("<u8")

    def decode(self, words: Host) -> tuple[Host, Host]:
        raw = [row.tobytes().rstrip(b"\0") for row in words]
        valid = [data.endswith(b"\1") for data in raw]
        return np.array([data[:-1] for data in raw], object), np.array(valid, bool)

    def accepts(self, key: object) -> bool:
        return type(key) is bytes and len(key) <= self.bits // 8
