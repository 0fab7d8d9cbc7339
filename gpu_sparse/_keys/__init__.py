"""Users' keys to fixed-width integers and back.

Everything above this layer sees a batch of keys as *words*: a (count, width) array of uint64, least
significant word first. Each codec is one-to-one, so a recovered integer is the key itself.
"""

from .addresses import AddressCodec
from .codec import KeyCodec, key_bits
from .integers import IndexCodec, Int64Codec
from .strings import BytesCodec, TextCodec

__all__ = ["KEY_TYPES", "KeyCodec", "key_bits", "key_codec", "key_space"]

_CODECS: dict[str, type[KeyCodec]] = {
    "index": IndexCodec,
    "int64": Int64Codec,
    "ip": AddressCodec,
    "text": TextCodec,
    "bytes": BytesCodec,
}
KEY_TYPES = tuple(_CODECS)


def key_space(keys: str, key_bytes: int | None) -> int:
    """n for a key type other than "index"."""
    bits = 8 * (key_bytes or 0)
    return 1 << {"int64": 64, "ip": 128, "text": bits, "bytes": bits + 1}[keys]


def key_codec(keys: str, n: int) -> KeyCodec:
    """The codec of a key type with a key space of n."""
    return _CODECS[keys](n)
