"""IP addresses. An IPv4 address is the same key as its IPv4-mapped IPv6 form, ::ffff:a.b.c.d."""

import ipaddress
import socket
from typing import Any

import numpy as np

from .._support import extension
from .._support.checks import show
from .._support.columns import BadValue, is_arrow, namespace
from .._support.types import Array, Host
from .codec import KeyCodec
from .integers import checked_integers
from .strings import padded

_LONGEST = 45  # six full groups and a dotted quad
_MAPPED = 0xFFFF << 32
_OBJECTS = ipaddress.IPv4Address | ipaddress.IPv6Address


def _packed(text: str) -> bytes | None:
    try:
        if ":" in text:
            return socket.inet_pton(socket.AF_INET6, text)
        return _MAPPED.to_bytes(16)[:12] + socket.inet_pton(socket.AF_INET, text)
    except (OSError, ValueError):
        return None


def _parse(matrix: Host, lengths: Host, out: Host) -> int:
    """Fill `out` with 16 bytes a row. Returns the first row that is no address, or -1."""
    if extension.native:
        return int(extension.native.parse_addresses(matrix, lengths, out))
    for position, (row, length) in enumerate(zip(matrix, lengths, strict=True)):
        data = _packed(row[:length].tobytes().decode())
        if data is None:
            return position
        out[position] = np.frombuffer(data, np.uint8)
    return -1


class AddressCodec(KeyCodec):
    """The 128-bit IPv6 number. Takes text, `ipaddress` objects, and integer arrays as IPv4."""

    limits = 0, 2**32 - 1

    def encode_checked(self, column: Any) -> Array:
        limbs = namespace(column).zeros((len(column), 2), np.uint64)
        limbs[:, 0] = column.astype(np.uint64) + np.uint64(_MAPPED)
        return limbs

    def encode(self, column: Any) -> Array:
        kind = "O" if isinstance(column, list) else "U" if is_arrow(column) else column.dtype.kind
        if kind in "iu" and len(column):
            return self.encode_checked(checked_integers(column, 0, 2**32))
        if kind == "O":
            column = [str(key) if isinstance(key, _OBJECTS) else key for key in column]
        try:
            matrix, lengths = padded(column, True, _LONGEST, _LONGEST + 1, b"\0")
        except BadValue as error:
            bad = error.position
        else:
            packed = np.empty((len(matrix), 16), np.uint8)
            bad = _parse(matrix, lengths, packed)
        if bad >= 0:
            raise BadValue(f"key {show(str(column[bad]))} is not an IPv4 or IPv6 address", bad)
        return packed.view(">u8")[:, ::-1].astype(np.uint64, order="C")

    def decode(self, limbs: Host) -> tuple[Host, Host]:
        addresses = [ipaddress.IPv6Address(high << 64 | low) for low, high in limbs.tolist()]
        keys = [str(address.ipv4_mapped or address) for address in addresses]
        return np.array(keys, object), np.ones(len(limbs), bool)

    def accepts(self, key: object) -> bool:
        return type(key) is str and _packed(key) is not None
