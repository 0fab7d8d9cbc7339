"""Batches of encoded keys on the host, whether they are limbs or byte strings."""

import itertools
import os
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..._base import extension
from ..._base.types import Host
from .codec import Codec, KeyCodec
from .ragged import Ragged, RaggedCodec

#: A (count, width) array of limbs, or byte strings.
EncodedKeys: TypeAlias = Host | Ragged


def width_of(codec: Codec) -> int:
    """The limbs of a key, or 0 if keys are byte strings."""
    return codec.width if isinstance(codec, KeyCodec) else 0


def random_salts() -> list[int]:
    """Salts for a native hash table, which nobody can guess."""
    return [int.from_bytes(os.urandom(8)) for _ in range(3)]


def from_buffers(width: int, limbs: bytes, data: bytes) -> EncodedKeys:
    """Keys from their limbs, or with a width of 0 from their offsets and bytes."""
    if width:
        return np.frombuffer(limbs, np.uint64).reshape(-1, width)
    return Ragged(np.frombuffer(limbs or bytes(8), np.int64), np.frombuffer(data, np.uint8))


def as_buffers(keys: EncodedKeys) -> tuple[Host, Host]:
    """The two arrays in which native code takes keys: uint64 limbs or offsets, and bytes."""
    if isinstance(keys, Ragged):
        return keys.offsets.view(np.uint64), keys.data
    return np.ascontiguousarray(keys), np.zeros(0, np.uint8)


def concatenated(parts: Sequence[EncodedKeys]) -> EncodedKeys:
    """Several batches as one."""
    strings = [part for part in parts if isinstance(part, Ragged)]
    if strings:
        return Ragged.joined(strings)
    return np.concatenate([part for part in parts if not isinstance(part, Ragged)])


def selected(keys: EncodedKeys, rows: Host) -> EncodedKeys:
    """A copy of the keys with these numbers."""
    return keys.take(rows) if isinstance(keys, Ragged) else keys.take(rows, axis=0)


def numbered(keys: EncodedKeys) -> tuple[Host, Host]:
    """Each row's number among the distinct keys, as they come; and the first row of each."""
    if extension.native:
        numbers = np.empty(len(keys), np.int64)
        width = 0 if isinstance(keys, Ragged) else keys.shape[1]
        getattr(extension.native, f"number_keys{width}")(*as_buffers(keys), random_salts(), numbers)
    else:
        seen: dict[bytes, int] = {}
        numbers = np.array([seen.setdefault(key, len(seen)) for key in _items(keys)], np.int64)
    is_first = np.diff(np.maximum.accumulate(numbers), prepend=-1) > 0
    return numbers, np.flatnonzero(is_first)


def sorting_order(keys: EncodedKeys) -> Host:
    """The order of distinct keys by their numbers or their bytes."""
    if not isinstance(keys, Ragged):
        return np.lexsort(keys.T)
    items = _items(keys)
    return np.array(sorted(range(len(items)), key=items.__getitem__), np.int64)


def _items(keys: EncodedKeys) -> list[bytes]:
    strings = keys if isinstance(keys, Ragged) else Ragged.of_rows(keys)
    data, offsets = strings.data.tobytes(), strings.offsets.tolist()
    return [data[start:stop] for start, stop in itertools.pairwise(offsets)]


def decoded(codec: Codec, keys: EncodedKeys) -> Host:
    """The users' keys, in the kind of array that a result has."""
    if isinstance(codec, RaggedCodec):
        return np.fromiter(map(codec.decode, _items(keys)), object, len(keys))
    assert isinstance(codec, KeyCodec) and not isinstance(keys, Ragged)
    return codec.decode(keys)[0]
