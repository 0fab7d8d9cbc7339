"""Users' keys to fixed-width integers and back.

Everything above this layer sees a batch of keys as *limbs*: a (count, width) array of uint64, least
significant limb first. Each codec is one-to-one, so a recovered integer is the key itself.
A scheme may instead take long keys as byte strings, from `ragged.py`.
"""

import math
from typing import TypeAlias

from . import ragged
from .addresses import AddressCodec, Addresses, Ipv4Codec
from .codec import KeyCodec, key_bits
from .integers import IndexCodec, Int64Codec, UnsignedCodec
from .strings import BytesCodec, TextCodec
from .tuples import Joined, Packed

__all__ = [
    "KEY_TYPES",
    "NARROW_BYTES",
    "KeyCodec",
    "KeyType",
    "is_packed",
    "key_bits",
    "key_codec",
    "key_space",
    "ragged_codec",
]

#: One of `KEY_TYPES`, or a tuple of them.
KeyType: TypeAlias = str | tuple[str, ...]

_CODECS: dict[str, type[KeyCodec]] = {
    "index": IndexCodec,
    "int64": Int64Codec,
    "ip": AddressCodec,
    "text": TextCodec,
    "bytes": BytesCodec,
    "ipv4": Ipv4Codec,
    **dict.fromkeys(["uint8", "uint16", "uint32"], UnsignedCodec),
}
KEY_TYPES = tuple(_CODECS)
#: The types that take no more room than they need, with their bytes.
NARROW_BYTES = {"ipv4": 4, "uint8": 1, "uint16": 2, "uint32": 4}


def is_packed(keys: KeyType) -> bool:
    """Whether the keys have a narrow part and no string, so that they are one integer.

    Other tuples keep the bytes that saved sketches have for them.
    """
    parts = {keys} if isinstance(keys, str) else set(keys)
    return bool(parts & set(NARROW_BYTES)) and not parts & {"text", "bytes"}


def key_space(keys: KeyType, key_bytes: int | None) -> int:
    """n for a key type. An index that is part of a tuple has 64 bits."""
    if isinstance(keys, tuple):
        return math.prod(key_space(part, key_bytes) for part in keys)
    if keys in NARROW_BYTES:
        return 1 << 8 * NARROW_BYTES[keys]
    bits = 8 * (key_bytes or 0)
    return 1 << {"index": 64, "int64": 64, "ip": 128, "text": bits, "bytes": bits + 1}[keys]


def key_codec(keys: KeyType, n: int) -> KeyCodec:
    """The codec of a key type with a key space of n."""
    if isinstance(keys, tuple):
        return Packed([key_codec(part, key_space(part, None)) for part in keys])
    return _CODECS[keys](n)


def ragged_codec(keys: KeyType, n: int) -> ragged.RaggedCodec:
    """The same, for keys as byte strings."""
    if isinstance(keys, tuple):
        parts = [ragged_codec(part, key_space(part, None)) for part in keys]
        return Joined(parts, [NARROW_BYTES.get(part, 0) for part in keys])
    if keys in ("text", "bytes"):
        return ragged.Strings(keys == "text")
    if keys == "ip":
        return Addresses()
    return ragged.Limbs(key_codec(keys, n), NARROW_BYTES.get(keys, 0))
