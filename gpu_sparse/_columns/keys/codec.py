"""What every key type provides."""

import abc
import enum
from typing import Any, NamedTuple

from ..._base.types import Array, Column, Host
from ..columns import as_column
from ..device_text import DeviceText


def key_bits(n: int) -> int:
    """Bits in a key from a space of n."""
    return max(1, (n - 1).bit_length())


class FieldKind(enum.IntEnum):
    """How native code reads one part of a key."""

    UNSIGNED = 0
    SIGNED = 1
    IPV4 = 2
    IP = 3
    TEXT = 4
    BYTES = 5


class KeyField(NamedTuple):
    """One part of a key, as `cuda_kernels/cpu/common/key_fields.h` reads and encodes it."""

    kind: FieldKind
    most: int  #: the greatest integer, or the most bytes of a string
    shift: int = 0  #: in limbs: its lowest bit
    size: int = 0  #: its bytes, unless it is a string
    marked: bool = False  #: in a byte string: whether two bytes of its length come first


class Codec(abc.ABC):
    """Takes one type of key."""

    text: bool | None = None  #: whether the keys are text, if they are strings of either kind
    #: The least and the greatest integer key, or the lengths of strings. A GPU can check those.
    limits: tuple[int, int] = (0, -1)
    #: The shift and the bits of each part of a key, if it is packed of unsigned integers.
    places: list[tuple[int, int]] | None = None

    @abc.abstractmethod
    def accepts(self, key: object) -> bool:
        """A quick test for one plain key that encoding is sure to take."""

    def fields(self) -> list[KeyField]:
        """The parts of a key, for native code to encode as this does. None if it cannot."""
        return []

    def column(self, keys: Any) -> tuple[Column, bool]:
        """A user's keys as something to slice and encode, and whether it was a single key."""
        return as_column(keys, "keys")

    def inspectable(self, column: Column) -> bool:
        """Whether a column on a GPU is of the right type, so that only `limits` are in doubt."""
        if isinstance(column, DeviceText):
            return column.text == self.text
        return self.text is None and self.limits[1] >= 0 and column.dtype.kind in "iu"

    def encode_checked(self, column: Column) -> Array:
        """The limbs of integers that are known to be within `limits`."""
        raise NotImplementedError


class KeyCodec(Codec):
    """Converts between one type of key and integers below n."""

    unsigned = False  #: whether the integers from 0 to below n ≤ 2^32 are taken, as they are

    integer_base = 0  #: the bits that the first limb has besides those of an integer key

    def __init__(self, n: int) -> None:
        self.n = n
        self.bits = key_bits(n)
        self.width = -(-self.bits // 64)

    @abc.abstractmethod
    def encode(self, column: Column) -> Array:
        """The limbs of a column of keys. Raises a `BadItem` for the first bad one."""

    @abc.abstractmethod
    def decode(self, limbs: Host) -> tuple[Host, Host]:
        """The keys of a batch of limbs, and which limbs are the encoding of a key at all."""
