"""The table of key types. A new type is a codec and one entry here.

Saved sketches depend on each entry: none may change once it is released.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal, TypeAlias

from .addresses import AddressCodec, Addresses, Ipv4Codec
from .codec import KeyCodec
from .integers import IndexCodec, Int64Codec, UnsignedCodec
from .ragged import Limbs, RaggedCodec, Strings
from .strings import BytesCodec, TextCodec
from .tuples import Joined, Packed

#: The `keys` argument of a sketch: the name of a key type, or a tuple of names.
KeyNames: TypeAlias = str | tuple[str, ...]


@dataclasses.dataclass(frozen=True, kw_only=True)
class KeyType:
    """All that the planner, the sketches and the command know about one type of key."""

    name: str
    #: The bytes of a key. None for strings, whose length the plan's `key_bytes` gives.
    size: int | None
    #: Makes the codec between these keys and the integers below a given n.
    codec: Callable[[int], KeyCodec]
    #: Makes the codec between these keys and byte strings. By default those are the integer's.
    ragged: Callable[[], RaggedCodec] | None = None
    #: Whether it takes exactly `size` bytes in a tuple, which then packs into one integer.
    narrow: bool = False
    #: Whether Python's integers are keys, and stand for themselves.
    integers: bool = False
    #: How a cell of a data file gives a key. The codec itself parses an "address" or "text".
    written_as: Literal["integer", "address", "text", "hexadecimal"] = "integer"
    #: Bits that the integer has beyond the key's bytes.
    marker_bits: int = 0

    @property
    def is_string(self) -> bool:
        """Whether keys vary in length."""
        return self.size is None

    def space(self, key_bytes: int | None) -> int:
        """How many integers the keys are encoded among."""
        return 1 << 8 * (self.size or key_bytes or 0) + self.marker_bits


def _narrow_integer(size: int) -> KeyType:
    name = f"uint{8 * size}"
    return KeyType(name=name, size=size, codec=UnsignedCodec, narrow=True, integers=True)


KEY_TYPES: dict[str, KeyType] = {
    each.name: each
    for each in (
        # Alone, an index has the key space that the plan's n gives it.
        KeyType(name="index", size=8, codec=IndexCodec, integers=True),
        KeyType(name="int64", size=8, codec=Int64Codec, integers=True),
        KeyType(name="ip", size=16, codec=AddressCodec, ragged=Addresses, written_as="address"),
        KeyType(
            name="text",
            size=None,
            codec=TextCodec,
            ragged=lambda: Strings(text=True),
            written_as="text",
        ),
        KeyType(
            name="bytes",
            size=None,
            codec=BytesCodec,
            ragged=lambda: Strings(text=False),
            written_as="hexadecimal",
            marker_bits=1,
        ),
        KeyType(
            name="ipv4", size=4, codec=Ipv4Codec, narrow=True, integers=True, written_as="address"
        ),
        _narrow_integer(1),
        _narrow_integer(2),
        _narrow_integer(4),
    )
}


def parts_of(keys: KeyNames) -> list[KeyType]:
    """The type of each part of a key. A key that is no tuple has one."""
    names = [keys] if isinstance(keys, str) else keys
    return [KEY_TYPES[name] for name in names]


def is_packed(keys: KeyNames) -> bool:
    """Whether the keys have a narrow part and no string, so that they are one integer.

    Other tuples keep the bytes that saved sketches have for them.
    """
    parts = parts_of(keys)
    return any(part.narrow for part in parts) and not any(part.is_string for part in parts)


def key_space(keys: KeyNames, key_bytes: int | None) -> int:
    """n for these keys."""
    return math.prod(part.space(key_bytes) for part in parts_of(keys))


def key_codec(keys: KeyNames, n: int) -> KeyCodec:
    """The codec between keys and the integers below n."""
    if isinstance(keys, tuple):
        return Packed([part.codec(part.space(None)) for part in parts_of(keys)])
    return KEY_TYPES[keys].codec(n)


def ragged_codec(keys: KeyNames, n: int) -> RaggedCodec:
    """The codec between keys and byte strings."""
    if isinstance(keys, tuple):
        parts = parts_of(keys)
        codecs = [ragged_codec(part.name, part.space(None)) for part in parts]
        return Joined(codecs, [_exact_size(part) for part in parts])
    key_type = KEY_TYPES[keys]
    if key_type.ragged:
        return key_type.ragged()
    return Limbs(key_type.codec(n), _exact_size(key_type))


def _exact_size(key_type: KeyType) -> int:
    """The bytes of a narrow key, and 0 for any other."""
    return (key_type.size or 0) if key_type.narrow else 0
