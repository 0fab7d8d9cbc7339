"""Keys of any length as entries of Φ: a fingerprint in the head, and chunks in the body.

A chunk is eight bytes of the key, the last padded with zeros. The fingerprint has the key's length
in its low 14 bits, under 50 bits of a hash. A chunk's label comes from that and its number.
"""

from typing import NamedTuple

import numpy as np

from ..._base import extension
from ..._base.threads import get_threads
from ..._base.types import Host
from ..._columns.keys.ragged import LENGTH_BITS, Ragged
from ..._core.matrix import Block
from ..._core.matrix.hashing import GOLDEN, mix64

_LENGTH_MASK = np.uint64(2**LENGTH_BITS - 1)


class SplitKeys(NamedTuple):
    """A batch of such keys."""

    prints: Host  #: (count, 1) limbs for the head
    chunks: Host  #: (chunks, 2) limbs for the body, key after key

    @property
    def sizes(self) -> Host:
        """How many chunks each key has."""
        return np.asarray((lengths_of(self.prints) + 7) >> 3)


def lengths_of(prints: Host) -> Host:
    """The keys' lengths in bytes."""
    return (prints[:, 0] & _LENGTH_MASK).astype(np.int64)


def positions(sizes: Host) -> Host:
    """Each chunk's number within its key."""
    return np.asarray(np.arange(sizes.sum()) - (np.cumsum(sizes) - sizes).repeat(sizes))


def labels_of(prints: Host, sizes: Host) -> Host:
    """The label of each chunk of these keys."""
    return np.asarray(prints[:, 0].repeat(sizes) + positions(sizes).astype(np.uint64) * GOLDEN)


def terms_of(body: Block, chunks: Host, numbers: Host) -> Host:
    """What each chunk adds to its key's hash. A sum lets a decoder try one change at a time."""
    start, step, _ = body.first_salts[0, :, None]
    return mix64(chunks ^ (start + numbers.astype(np.uint64) * step))


def sums_by_key(terms: Host, sizes: Host) -> Host:
    """The sum of each key's terms, modulo 2^64."""
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(terms, dtype=np.uint64)])
    return np.asarray(np.diff(running[np.concatenate([[0], np.cumsum(sizes)])]))


def prints_from(body: Block, sums: Host, lengths: Host) -> Host:
    """Fingerprints, from the sums of keys' terms."""
    lengths = lengths.astype(np.uint64)
    return np.asarray(mix64((sums + lengths) ^ body.first_salts[0, 2]) & ~_LENGTH_MASK | lengths)


def split_keys(body: Block, keys: Ragged) -> SplitKeys:
    """The entries of a batch of keys."""
    if extension.native:
        count, size = len(keys.offsets) - 1, int(keys.offsets[-1] - keys.offsets[0])
        prints, room = np.empty((count, 1), np.uint64), np.empty((size // 8 + count, 2), np.uint64)
        used = extension.native.spell(
            body.first_salts[0], keys.offsets, keys.data, prints, room, get_threads()
        )
        return SplitKeys(prints, room[:used])
    lengths = np.diff(keys.offsets)
    sizes = (lengths + 7) >> 3
    padded = np.zeros(8 * sizes.sum(), np.uint8)
    where = (8 * (np.cumsum(sizes) - sizes)).repeat(lengths) + positions(lengths)
    padded[where] = keys.data[keys.offsets[0] : keys.offsets[-1]]
    limbs = padded.view("<u8")
    sums = sums_by_key(terms_of(body, limbs, positions(sizes)), sizes)
    prints = prints_from(body, sums, lengths)[:, None]
    return SplitKeys(prints, np.stack([labels_of(prints, sizes), limbs], axis=1))
