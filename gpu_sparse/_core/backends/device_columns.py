"""Users' columns on a GPU, as `cuda_kernels/common/columns.cuh` reads them: with no copy."""

import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np

from ..._base.types import Array, Column, Host
from ..._columns.columns import Parts, is_device
from ..._columns.keys.codec import Codec, KeyCodec
from ..._columns.values import Tally
from .cuda_runtime import Runtime

REVIEW_TOTALS = 5
_MOST_PARTS = 16
_C_TYPES = {
    "bool": "bool",
    "int8": "signed char",
    "int16": "short",
    "int32": "int",
    "int64": "long long",
    "uint8": "unsigned char",
    "uint16": "unsigned short",
    "uint32": "unsigned",
    "uint64": "unsigned long long",
    "float32": "float",
    "float64": "double",
}


class Review(NamedTuple):
    """What a kernel found in the rows that it read."""

    bad_keys: bool
    tally: Tally
    largest: float  #: the size of the largest weight

    @classmethod
    def of(cls, totals: Host) -> Self:
        """From the kernel's totals."""
        bad_keys, fractions, _, _, inverted_least = totals.tolist()
        mass, largest = totals.view(np.float64)[2:4].tolist()
        least = (~totals).view(np.float64)[4].item() if inverted_least else math.inf
        return cls(bool(bad_keys), Tally(mass, least, not fractions), largest)

    def is_good(self, integral: bool) -> bool:
        """Whether every row is sure to be one that a sketch takes. If not, the host looks."""
        if self.bad_keys or not math.isfinite(self.tally.mass):
            return False
        return self.largest < 2**62 and (self.tally.whole or not integral)


class KeyColumn(NamedTuple):
    """One part of the keys."""

    items: Array
    shift: int  #: its lowest bit in the key
    lowest: int
    highest: int

    @property
    def needs_check(self) -> bool:
        """Whether its type has numbers that are out of range."""
        of_type = np.iinfo(self.items.dtype)
        return bool(of_type.min < self.lowest or of_type.max > self.highest)

    @property
    def most(self) -> np.uint64:
        """The most that a good item is, with its sign extended to 64 bits."""
        if self.items.dtype.kind == "u":
            return np.uint64(self.highest)
        return np.uint64(2**64 - 1 if self.lowest < 0 else min(self.highest, 2**63 - 1))


@dataclasses.dataclass(frozen=True)
class DeviceColumns:
    """Integer keys and their weights, in any types and with any strides."""

    parts: list[KeyColumn]
    weights: Array  #: on the device; or one for all the rows, as a NumPy scalar
    limbs: int  #: of a key
    base: int = 0  #: see `KeyCodec.integer_base`

    @classmethod
    def of_input(cls, gpu: Runtime, codec: Codec, keys: Column, weights: Array) -> Self | None:
        """A user's columns, if they are all of types that the kernels read, and on this GPU."""
        if not isinstance(codec, KeyCodec):
            return None
        if isinstance(keys, Parts) and codec.places:
            places = zip(keys.columns, codec.places, strict=True)
            parts = [KeyColumn(items, shift, 0, 2**bits - 1) for items, (shift, bits) in places]
        elif is_device(keys) and codec.inspectable(keys):
            parts = [KeyColumn(keys, 0, *codec.limits)]
        else:
            return None
        readable = (
            len(parts) <= _MOST_PARTS
            and all(_is_readable(gpu, part.items, "iu") for part in parts)
            and (isinstance(weights, np.generic) or _is_readable(gpu, weights, "biuf"))
        )
        return cls(parts, weights, codec.width, codec.integer_base) if readable else None

    @classmethod
    def of_limbs(cls, limbs: Array, weights: Array) -> Self:
        """Keys that have been encoded."""
        width = limbs.shape[1]
        parts = [KeyColumn(limbs[:, limb], 64 * limb, 0, 2**64 - 1) for limb in range(width)]
        return cls(parts, weights, width)

    def __len__(self) -> int:
        return len(self.parts[0].items)

    def __getitem__(self, rows: slice) -> Self:
        parts = [part._replace(items=part.items[rows]) for part in self.parts]
        weights = self.weights if self._one_weight else self.weights[rows]
        return dataclasses.replace(self, parts=parts, weights=weights)

    @property
    def _one_weight(self) -> bool:
        return isinstance(self.weights, np.generic)

    def mass_by_types(self) -> float | None:
        """A bound on the sum of the weights' sizes, if the types alone show that no row is bad."""
        dtype = self.weights.dtype
        if any(part.needs_check for part in self.parts):
            return None
        if self._one_weight:
            size = abs(float(self.weights))
            return len(self) * size if size < 2**62 else None
        is_narrow = dtype.kind != "f" and dtype.itemsize <= 4
        return len(self) * 256.0**dtype.itemsize if is_narrow else None

    @property
    def defines(self) -> str:
        """The lines that compile a kernel for these types."""
        parts = (
            f"X({number}, {_C_TYPES[part.items.dtype.name]}, {part.shift})"
            for number, part in enumerate(self.parts)
        )
        return (
            f"#define GS_PARTS(X) {' '.join(parts)}\n"
            f"#define GS_KEY_LIMBS {self.limbs}\n"
            f"#define GS_KEY_BASE {self.base}ull\n"
            f"#define GS_WEIGHT {_C_TYPES[self.weights.dtype.name]}\n"
            f"#define GS_ONE_WEIGHT {int(self._one_weight)}\n"
        )

    def arguments(self, gpu: Runtime) -> list[object]:
        """A kernel's last arguments. The columns are held until it has ended."""
        arguments: list[object] = []
        for part in self.parts:
            arguments += [*_strided(gpu, part.items), part.most]
        weights = (self.weights, np.int32(0)) if self._one_weight else _strided(gpu, self.weights)
        return [*arguments, *weights, np.uint32(len(self))]


def _is_readable(gpu: Runtime, column: Column, kinds: str) -> bool:
    if not is_device(column) or column.device.id != gpu.number:
        return False
    stride, misalignment = divmod(column.strides[0], column.dtype.itemsize)
    known = column.dtype.kind in kinds and column.dtype.name in _C_TYPES
    return known and not misalignment and abs(stride) < 2**31


def _strided(gpu: Runtime, column: Array) -> tuple[Array, np.int32]:
    """A column's first item, which gives the kernel its address, and its stride in items."""
    return gpu.borrow(column)[:1], np.int32(column.strides[0] // column.dtype.itemsize)
