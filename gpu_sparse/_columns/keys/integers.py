"""Integer keys: indices below n, and signed 64-bit integers."""

import array
import numbers
from typing import TypeGuard

import numpy as np

from ..._base import extension
from ..._base.checks import show
from ..._base.threads import get_threads
from ..._base.types import Array, ArrayModule, Column, Host
from ..columns import BadType, BadValue, first_true, is_arrow, namespace
from .codec import FieldKind, KeyCodec, KeyField


def checked_integers(column: Column, low: int, high: int) -> Column:
    """The column as an integer array or a list of ints, each from `low` to below `high`."""
    if len(column) == 0:
        return []
    if is_arrow(column):
        raise BadType(f"keys must be integers, got {column.type}; see keys='text'", 0)
    if isinstance(column, list) or column.dtype.kind == "O":
        column = list(column)
        if set(map(type, column)) != {int}:
            column = [_integer(key, position) for position, key in enumerate(column)]
        try:  # 64 bits are checked much faster as an array
            code = "q" if low < 0 else "Q"
            return checked_integers(np.frombuffer(array.array(code, column), code), low, high)
        except OverflowError:
            pass
        if low <= min(column) and max(column) < high:
            return column
        position = next(i for i, key in enumerate(column) if not low <= key < high)
    else:
        if column.dtype.kind not in "iu":
            raise BadType(f"keys must be integers, got an array of {column.dtype}", 0)
        limits = np.iinfo(column.dtype)
        if (limits.min >= low or int(column.min()) >= low) and (
            limits.max < high or _largest(column) < high
        ):
            return column
        position = first_true(
            (column < max(low, limits.min)) | (column > min(high - 1, limits.max))
        )
    key = show(int(column[position]))
    raise BadValue(f"key {key} is out of range: keys go from {low} to below {show(high)}", position)


def _largest(column: Array) -> int:
    """The largest key. Uses threads, as NumPy's max would add a tenth to the time of ingest."""
    if (
        extension.native
        and isinstance(column, np.ndarray)
        and column.dtype == np.uint64
        and column.flags.c_contiguous
    ):
        return int(extension.native.largest(column, get_threads()))
    return int(column.max())


def _integer(key: object, position: int) -> int:
    if isinstance(key, bool | np.timedelta64) or not isinstance(key, numbers.Integral):
        raise BadType(f"keys must be integers, got {type(key).__name__} {show(key)}", position)
    return int(key)


def is_plain(key: object) -> TypeGuard[int]:
    """Whether this is an integer of Python's or NumPy's."""
    return type(key) is int or (isinstance(key, np.integer) and key.dtype.kind != "m")


def one_limb(column: Column, code: str) -> Array:
    """64-bit integers, unsigned ("Q") or signed ("q"), as limbs."""
    if isinstance(column, list):
        return np.frombuffer(array.array(code, column), np.uint64).reshape(-1, 1)
    if column.dtype not in (np.int64, np.uint64):
        column = column.astype(code)
    return namespace(column).ascontiguousarray(column).view(np.uint64).reshape(-1, 1)


class IndexCodec(KeyCodec):
    """0 ≤ key < n, stored as it is."""

    def __init__(self, n: int) -> None:
        super().__init__(n)
        self.limits = 0, min(n, 2**64) - 1

    def encode(self, column: Column) -> Array:
        return self.encode_checked(checked_integers(column, 0, self.n))

    def encode_checked(self, column: Column) -> Array:
        if self.width == 1:
            return one_limb(column, "Q")
        if isinstance(column, list):
            data = b"".join(key.to_bytes(8 * self.width, "little") for key in column)
            return np.frombuffer(data, "<u8").reshape(-1, self.width)
        limbs = namespace(column).zeros((len(column), self.width), np.uint64)
        limbs[:, :1] = one_limb(column, "Q")
        return limbs

    def decode(self, limbs: Host) -> tuple[Host, Host]:
        if self.width == 1:
            keys = limbs[:, 0].copy()
        else:
            keys = np.array([int.from_bytes(row.tobytes(), "little") for row in limbs], object)
        return keys, keys <= self.n - 1

    def accepts(self, key: object) -> bool:
        return is_plain(key) and 0 <= int(key) < self.n

    def fields(self) -> list[KeyField]:
        return [KeyField(FieldKind.UNSIGNED, self.limits[1], size=self.bits // 8)]

    def span(self, start: int, count: int, xp: ArrayModule) -> Array:
        """The limbs of the keys start, start + 1, ..., made with NumPy or CuPy."""
        if self.width == 1 and start + count < 2**63:
            return xp.arange(start, start + count, dtype=np.int64).view(np.uint64)[:, None]
        limbs = xp.empty((count, self.width), np.uint64)
        low, high = start % 2**64, start >> 64
        limbs[:, 0] = xp.arange(count, dtype=np.uint64) + np.uint64(low)
        carry = min(count, 2**64 - low)
        for limb in range(1, self.width):
            limbs[:carry, limb] = np.uint64(high >> 64 * (limb - 1) & 2**64 - 1)
            limbs[carry:, limb] = np.uint64(high + 1 >> 64 * (limb - 1) & 2**64 - 1)
        return limbs


class UnsignedCodec(IndexCodec):
    """An integer of 8, 16 or 32 bits."""

    unsigned = True

    def decode(self, limbs: Host) -> tuple[Host, Host]:
        return limbs[:, 0].astype(f"uint{self.bits}"), limbs[:, 0] < self.n


class Int64Codec(KeyCodec):
    """-2^63 ≤ key < 2^63, stored in two's complement."""

    limits = -(2**63), 2**63 - 1

    def encode(self, column: Column) -> Array:
        return self.encode_checked(checked_integers(column, -(2**63), 2**63))

    def encode_checked(self, column: Column) -> Array:
        return one_limb(column, "q")

    def decode(self, limbs: Host) -> tuple[Host, Host]:
        return limbs[:, 0].astype(np.int64), np.ones(len(limbs), bool)

    def accepts(self, key: object) -> bool:
        return is_plain(key) and -(2**63) <= int(key) < 2**63

    def fields(self) -> list[KeyField]:
        return [KeyField(FieldKind.SIGNED, self.limits[1], size=8)]
