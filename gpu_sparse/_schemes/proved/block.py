"""Word cells whose tables each have a cipher of their own, and no code: the blocks of `proved`.

Speck permutes the key. The leading 32 bits of the result choose the cell. Lane 0 takes the key's
value with a pseudo-random sign, and lane l + 1 takes the same or, if bit l of the result is set,
minus that. With enough lanes, a cell and its signs give the key back. With one, it is a plain sum.
`cuda_kernels/proved/cipher_cells.cuh` is the twin.
"""

import functools

import numpy as np

from ..._base.types import Host
from ..._core.matrix.ciphers import SPECK, speck, speck_bits, unspeck
from ..._core.matrix.hashing import GOLDEN, salts
from ..._core.plan import Stage
from ..word_cells import WordBlock

_SALTS = SPECK[64][0]  # round keys in a table


def finding_lanes(key_bits: int, cells: int) -> int:
    """The lanes that tell apart all the keys of one cell."""
    return 1 + (-(-(2**32) // cells) - 1).bit_length() + speck_bits(key_bits) - 32


class CipherWords(WordBlock, kind="cipher words"):
    """Any number of tables, with any number of lanes up to 64."""

    def __init__(self, stage: Stage, key_bits: int, label: str, offset: int) -> None:
        super().__init__(stage, speck_bits(key_bits), label, offset)
        self._round_keys = salts(f"{label} ciphers", _SALTS * stage.d2).reshape(stage.d2, -1)

    @functools.cached_property
    def descriptor(self) -> Host:
        sizes = [self.stage.lanes, self.stage.b2, self.stage.d2, self.key_bits]
        return np.concatenate([np.array(sizes, np.uint64), self._round_keys.ravel()])

    def locate(self, limbs: Host) -> tuple[Host, Host]:
        mixed = speck(limbs, self._round_keys, self.key_bits)
        return self._cell_of(mixed, self.key_bits), mixed << 1 ^ -(mixed * GOLDEN >> 63)

    def read(self, lanes: Host, floor: float) -> tuple[Host, Host]:
        """The key that each of the block's cells decodes to, and whether there is one."""
        b2, shift = np.uint64(self.stage.b2), self.key_bits - 32
        tables, cells = np.divmod(np.arange(len(lanes), dtype=np.uint64), b2)
        bits = (lanes[:, 1:] < 0) != (lanes[:, :1] < 0)
        rest = (bits << np.arange(bits.shape[1], dtype=np.uint64)).sum(axis=1, dtype=np.uint64)
        lowest = ((cells << 32) + b2 - np.uint64(1)) // b2 << shift
        mixed = lowest + (rest - lowest & np.uint64(2 ** bits.shape[1] - 1))
        found = (abs(lanes[:, 0]) > floor) & ((mixed >> shift) * b2 >> 32 == cells)
        keys = np.zeros(len(lanes), np.uint64)
        keys[found] = unspeck(mixed[found], self._round_keys[tables[found]], self.key_bits)
        return keys, found
