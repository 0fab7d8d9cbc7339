"""IP addresses. As "ip", an IPv4 address is the same key as its IPv6 form, ::ffff:a.b.c.d."""

import contextlib
import ipaddress
import socket
from collections.abc import Hashable, Iterable

import numpy as np

from ..._base import extension
from ..._base.checks import show
from ..._base.types import Array, Column, Host
from ..columns import BadValue, is_arrow, namespace, on_host
from .codec import FieldKind, KeyCodec, KeyField
from .integers import checked_integers, is_plain, one_limb
from .ragged import Limbs, Ragged
from .strings import joined

_LONGEST = 45  # six full groups and a dotted quad
_MAPPED = 0xFFFF << 32
_OBJECTS = ipaddress.IPv4Address | ipaddress.IPv6Address


def _is_integers(column: Column) -> bool:
    return not (isinstance(column, list) or is_arrow(column)) and column.dtype.kind in "iu"


def _quads(numbers: Host) -> list[str]:
    return list(map(socket.inet_ntoa, numbers.astype(">u4").view("V4").tolist()))


class AddressCodec(KeyCodec):
    """The 128-bit IPv6 number. Takes text, `ipaddress` objects, and integer arrays as IPv4."""

    limits = 0, 2**32 - 1
    integer_base = _MAPPED
    _wanted = "an IPv4 or IPv6 address"

    def encode_checked(self, column: Column) -> Array:
        limbs = namespace(column).zeros((len(column), 2), np.uint64)
        limbs[:, 0] = column.astype(np.uint64) + np.uint64(_MAPPED)
        return limbs

    def encode(self, column: Column) -> Array:
        if len(column) and _is_integers(column):
            return self.encode_checked(checked_integers(column, 0, 2**32))
        if isinstance(column, list) or (not is_arrow(column) and column.dtype.kind == "O"):
            column = column if set(map(type, column)) == {str} else self._as_text(column)
        limbs = np.empty((len(column), self.width), np.uint64)
        try:
            bad = self._parse(Ragged(*joined(column, True, _LONGEST, "")), limbs)
        except BadValue as error:
            bad = error.position or 0
        if bad >= 0:
            key = str(column[bad])
            advice = "; keys='ip' takes IPv6 too" * (":" in key and self.width == 1)
            raise BadValue(f"key {show(key)} is not {self._wanted}{advice}", bad)
        return limbs

    def _as_text(self, keys: Iterable[object]) -> list[object]:
        return [str(key) if isinstance(key, _OBJECTS) else key for key in keys]

    def _number(self, text: str) -> int | None:
        six = ":" in text and self.width == 2
        with contextlib.suppress(OSError, ValueError):
            number = int.from_bytes(
                socket.inet_pton(socket.AF_INET6 if six else socket.AF_INET, text)
            )
            return number if six or self.width == 1 else number + _MAPPED
        return None

    def _parse(self, text: Ragged, limbs: Host) -> int:
        """Fill `limbs`. Returns the first row that is no address, or -1."""
        if extension.native:
            return int(extension.native.parse_addresses(text.offsets, text.data, limbs))
        for row in range(len(text)):
            if (number := self._number(text.item(row).decode())) is None:
                return row
            limbs[row] = (number % 2**64, number >> 64)[: self.width]
        return -1

    def decode(self, limbs: Host) -> tuple[Host, Host]:
        keys = np.array(_quads(limbs[:, 0]), object)
        for row in np.flatnonzero((limbs[:, 1] != 0) | (limbs[:, 0] >> 32 != 0xFFFF)).tolist():
            keys[row] = str(ipaddress.IPv6Address(limbs[row, ::-1].astype(">u8").tobytes()))
        return keys, np.ones(len(limbs), bool)

    def accepts(self, key: object) -> bool:
        return type(key) is str and self._number(key) is not None

    def fields(self) -> list[KeyField]:
        kind = FieldKind.IP if self.width == 2 else FieldKind.IPV4
        return [KeyField(kind, self.limits[1], size=self.bits // 8)]


class Ipv4Codec(AddressCodec):
    """The 32-bit number of an IPv4 address. It also takes Python's integers."""

    _wanted = "an IPv4 address"
    unsigned = True
    integer_base = 0

    def encode_checked(self, column: Column) -> Array:
        return one_limb(column, "Q")

    def encode(self, column: Column) -> Array:
        if isinstance(column, list) and set(map(type, column)) == {int}:
            column = checked_integers(column, 0, 2**32)
        return super().encode(column)

    def _as_text(self, keys: Iterable[object]) -> list[object]:
        def text(key: int) -> str:
            return str(ipaddress.IPv4Address(int(key)) if 0 <= key < 2**32 else key)

        return super()._as_text(text(key) if is_plain(key) else key for key in keys)

    def decode(self, limbs: Host) -> tuple[Host, Host]:
        return np.array(_quads(limbs[:, 0]), object), limbs[:, 0] < 2**32

    def accepts(self, key: object) -> bool:
        return 0 <= key < 2**32 if type(key) is int else super().accepts(key)


class Addresses(Limbs):
    """As bytes: four for IPv4, and sixteen for IPv6."""

    def __init__(self) -> None:
        super().__init__(AddressCodec(2**128))

    def encode(self, column: Column) -> Ragged:
        column = on_host(column)
        if len(column) and _is_integers(column):
            return Ragged.of_rows(checked_integers(column, 0, 2**32).astype("<u4")[:, None])
        limbs = self._codec.encode(column)
        lengths = np.where((limbs[:, 1] == 0) & (limbs[:, 0] >> 32 == 0xFFFF), 4, 16)
        if lengths.max(initial=4) == 4:
            return Ragged.of_rows(limbs[:, :1].astype("<u4"))
        return Ragged.of(limbs.view("<u4")[np.arange(4) < lengths[:, None] // 4], lengths)

    def rows_on_device(self, column: Column) -> Array | None:
        return Limbs(Ipv4Codec(2**32), 4).rows_on_device(column)

    def decode(self, data: bytes) -> Hashable:
        if len(data) == 4:
            return socket.inet_ntoa(data[::-1])
        return super().decode(data)
