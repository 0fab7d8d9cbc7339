"""The order of grouped keys, and each group's largest.

A *grouped key* is two bytes of length, the text of its group, and its key.
`cuda_kernels/cpu/tabular/groups.cpp` is the native twin of this module.
"""

import bisect
import re

import numpy as np

from ..._base import extension
from ..._base.types import Host
from ..._columns.keys.ragged import Ragged

_INTEGER = re.compile(rb"0|-?[1-9][0-9]*")
_COMPLEMENT = bytes.maketrans(b"0123456789", b"9876543210")
_Natural = tuple[int, int, bytes]


def _natural(text: bytes) -> _Natural:
    """Sorts integers first, by value, and then other text, by its bytes."""
    if not _INTEGER.fullmatch(text):
        return 1, 0, text
    return (
        (0, -len(text), text.translate(_COMPLEMENT)) if text[:1] == b"-" else (0, len(text), text)
    )


def sort_key(grouped: bytes) -> tuple[_Natural, bytes]:
    """Sorts grouped keys by group, and then by their bytes."""
    end = 2 + int.from_bytes(grouped[:2], "little")
    return _natural(grouped[2:end]), grouped[end:]


def _sort_keys(keys: Ragged) -> list[tuple[_Natural, bytes]]:
    return [sort_key(keys.item(row)) for row in range(len(keys))]


def place_among(keys: Ragged, edges: Ragged) -> Host:
    """For each key, how many of the `edges`, which are in order, do not come after it."""
    places = np.empty(len(keys), np.int64)
    if extension.native:
        extension.native.place_among(keys.offsets, keys.data, edges.offsets, edges.data, places)
    else:
        ordered = _sort_keys(edges)
        places[:] = [bisect.bisect_right(ordered, key) for key in _sort_keys(keys)]
    return places


def number_groups(keys: Ragged) -> Host:
    """The number of each key's group, where each group's keys lie together."""
    numbers = np.empty(len(keys), np.int64)
    if extension.native:
        extension.native.number_groups(keys.offsets, keys.data, numbers)
    else:
        seen: dict[_Natural, int] = {}
        numbers[:] = [seen.setdefault(group, len(seen)) for group, _ in _sort_keys(keys)]
    return numbers


def select_leaders(
    keys: Ragged, numbers: Host, sizes: tuple[Host, Host], integer_keys: bool, edges: Host
) -> Host:
    """The rows of each group's largest sizes above 0, with ties by key.

    A size is the sum of two floats, the second of which is below the first's last bit. Group g has
    the places from `edges[g]` to `edges[g + 1]`, and must have enough rows for them.
    """
    rows = np.empty(edges[-1], np.int64)
    if extension.native:
        extension.native.select_leaders(
            keys.offsets, keys.data, numbers, *sizes, integer_keys, edges, rows
        )
        return rows
    own = [_natural(key) if integer_keys else key for _, key in _sort_keys(keys)]
    ranked = zip(numbers.tolist(), (-sizes[0]).tolist(), (-sizes[1]).tolist(), own, strict=True)
    order = np.array(sorted(range(len(keys)), key=list(ranked).__getitem__), np.int64)
    groups = numbers[order]
    ranks = np.arange(len(order)) - np.searchsorted(groups, groups)
    return np.asarray(order[ranks < np.diff(edges)[groups]])


def _key_starts(keys: Ragged, rows: Host) -> Host:
    starts = keys.offsets[rows]
    return np.asarray(starts + 2 + keys.data[starts] + 256 * keys.data[starts + 1].astype(np.int64))


def groups_at(keys: Ragged, rows: Host) -> Ragged:
    """The groups of some grouped keys."""
    return keys.stretches(keys.offsets[rows] + 2, _key_starts(keys, rows))


def keys_at(keys: Ragged, rows: Host) -> Ragged:
    """Some grouped keys, without their groups."""
    return keys.stretches(_key_starts(keys, rows), keys.offsets[rows + 1])
