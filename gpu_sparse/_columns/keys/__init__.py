"""Users' keys to fixed-width integers and back.

Everything above this layer sees a batch of keys as *limbs*: a (count, width) array of uint64, least
significant limb first. Each codec is one-to-one, so a recovered integer is the key itself.
A scheme may instead take long keys as byte strings, from `ragged.py`.
"""

from .codec import KeyCodec, key_bits
from .types import (
    KEY_TYPES,
    KeyNames,
    KeyType,
    is_packed,
    key_codec,
    key_space,
    parts_of,
    ragged_codec,
)

__all__ = [
    "KEY_TYPES",
    "KeyCodec",
    "KeyNames",
    "KeyType",
    "is_packed",
    "key_bits",
    "key_codec",
    "key_space",
    "parts_of",
    "ragged_codec",
]
