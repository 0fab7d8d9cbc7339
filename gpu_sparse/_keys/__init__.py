"""Users' keys to fixed-width integers and back.

Everything above this layer sees a batch of keys as *limbs*: a (count, width) array of uint64, least
significant limb first. Each codec is one-to-one, so a recovered integer is the key itself.
A scheme may instead take long keys as byte strings, from `ragged.py`.
"""

import math
from typing import TypeAlias

from . import ragged
from .addresses import AddressCodec
from .codec import KeyCodec, key_bits
from .integers import IndexCodec, Int64Codec
from .strings import BytesCodec, TextCodec

__all__ = ["KEY_TYPES", "KeyCodec", "KeyType", "key_bits", "key_codec", "key_space", "ragged_codec"]

#: One of `KEY_TYPES`, or a tuple of them.
KeyType: TypeAlias = str | tuple[str, ...]

_CODECS: dict[str, type[KeyCodec]] = {
    "index": IndexCodec,
    "int64": Int64Codec,
    "ip": AddressCodec,
    "text": TextCodec,
    "bytes": BytesCodec,
}
KEY_TYPES = tuple(_CODECS)


def key_space(keys: KeyType, key_bytes: int | None) -> int:
    """n for a key type. An index that is part of a tuple has 64 bits."""
    if isinstance(keys, tuple):
        return math.prod(key_space(part, key_bytes) for part in keys)
    bits = 8 * (key_bytes or 0)
    return 1 << {"index": 64, "int64": 64, "ip": 128, "text": bits, "bytes": bits + 1}[keys]


def key_codec(keys: KeyType, n: int) -> KeyCodec:
    """The codec of a key type with a key space of n."""
    assert isinstance(keys, str), "tuples have no fixed width"
    return _CODECS[keys](n)


def ragged_codec(keys: KeyType, n: int) -> ragged.RaggedCodec:
    """The same, for keys as byte strings."""
    if isinstance(keys, tuple):
        return ragged.Tuples([ragged_codec(part, 2**64) for part in keys])
    if keys in ("text", "bytes"):
        return ragged.Strings(keys == "text")
    return ragged.Addresses() if keys == "ip" else ragged.Limbs(key_codec(keys, n))
