"""The blocks of `lean`: a head for keys or fingerprints, and a body for the bytes of long keys.

`cuda_kernels/lean/words.cuh` is the native twin.
"""

import functools

import numpy as np

from ..._base.types import Host
from ..._core.matrix.block import lane_signs
from ..._core.matrix.hashing import GOLDEN, hash_bucket, mix64, unhash_bucket, unmix64
from ..._core.plan import Stage
from ..word_cells import WordBlock
from .code import MOST_CHECKS, WordCode, reliability, word_code

_UNGOLDEN = np.uint64(pow(int(GOLDEN), -1, 2**64))


class LeanBlock(WordBlock):
    """What the head and the body share."""

    @functools.cached_property
    def descriptor(self) -> Host:
        """What `Words` in `cuda_kernels/lean/words.cuh` reads."""
        stage = self.stage
        sizes = np.array([stage.lanes, stage.b2, self._checks, self.key_bits], np.uint64)
        return np.concatenate([sizes, self.second_salts[0], *self._code_tables()])

    @property
    def _checks(self) -> int:
        return 0

    def _code_tables(self) -> list[Host]:
        return []


class KeyWords(LeanBlock, kind="key words"):
    """The head. A permutation of the key gives the cell by its high bits, and the word's message.

    The cell stands for as many bits of the key as the word spends on checks, so one cell and its
    word give the key back.
    """

    def __init__(self, stage: Stage, key_bits: int, label: str, offset: int) -> None:
        super().__init__(stage, key_bits if stage.lanes > 64 else stage.lanes, label, offset)
        self._bits = min(stage.lanes, 64)  # of a codeword
        self._mask = np.uint64(2 ** (self._bits - self._checks) - 1)

    @property
    def code(self) -> WordCode:
        """The code of the words."""
        return word_code(self._bits, self._checks)

    @property
    def _checks(self) -> int:
        return min(MOST_CHECKS, self.stage.b2.bit_length() - 1)

    def _code_tables(self) -> list[Host]:
        return [np.array(self.code.taps, np.uint64), self.code.columns]

    def locate(self, limbs: Host) -> tuple[Host, Host]:
        if self.key_bits == 32:
            mixed = hash_bucket(limbs.astype(np.uint32), self.second_salts[0]).astype(np.uint64)
        else:
            mixed = mix64(limbs ^ self.second_salts[0])
        return self._placed(mixed)

    def _placed(self, mixed: Host) -> tuple[Host, Host]:
        # Keys of one cell have similar high bits. Unscrambled, those lanes would all add up.
        return self._cell_of(mixed, self._bits), self.code.encode(mixed * GOLDEN & self._mask)

    def read(self, cells: Host, lanes: Host, scale: float, floor: float) -> tuple[Host, Host]:
        """The limbs of the key that each of these cells decodes to, and whether there is one."""
        (mixed, _, found), salts = self._read_mixed(cells, lanes, scale, floor), self._salts(cells)
        if self.key_bits == 32:
            return unhash_bucket(mixed.astype(np.uint32), salts).astype(np.uint64)[:, None], found
        return (unmix64(mixed) ^ salts)[:, None], found

    def _salts(self, cells: Host) -> Host:
        return np.asarray(self.second_salts[0][cells // self.stage.b2])

    def _read_mixed(self, cells: Host, lanes: Host, scale: float, floor: float) -> tuple[Host, ...]:
        """Each cell's permuted key, whether its value is negative, and whether there is one."""
        weakest, clear = reliability(lanes, scale, floor)
        messages, minus, decoded = self.code.decode(lanes < 0, weakest)
        b2, cells = np.uint64(self.stage.b2), cells % self.stage.b2
        lowest = ((cells.astype(np.uint64) << 32) + b2 - np.uint64(1)) // b2 << (self._bits - 32)
        mixed = lowest + (messages * _UNGOLDEN - lowest & self._mask)
        return mixed, minus, clear & decoded & (self._cell_of(mixed, self._bits) == cells)


class WideKeyWords(KeyWords, kind="wide key words"):
    """A head for keys of two limbs. The low one, mixed with the high one, gives half of the word.

    The other half is the high limb under a mask, as a codeword if it leaves room for the checks.
    Each table mixes the limbs anew, so a key that was read wrongly has no support in the others.
    """

    @property
    def _coded(self) -> bool:
        return self.key_bits + self._checks <= 128

    def _cover(self, mixed: Host) -> Host:
        return np.asarray(mixed * GOLDEN << 32 | mixed * GOLDEN >> 32)

    def locate(self, limbs: Host) -> tuple[Host, Host]:
        low, high = limbs[:, :1], limbs[:, 1:]
        mixed = mix64(low ^ mix64(high + self.second_salts[0]))
        cells, first = self._placed(mixed)
        second = (self.code.encode(high) if self._coded else high) ^ self._cover(mixed)
        return cells, np.stack([first, second], axis=2)

    def read(self, cells: Host, lanes: Host, scale: float, floor: float) -> tuple[Host, Host]:
        mixed, minus, found = self._read_mixed(cells, lanes[:, :64], scale, floor)
        weakest, clear = reliability(lanes[:, 64:], scale, floor)
        signs = (lanes[:, 64:] < 0) ^ (lane_signs(self._cover(mixed), 64) < 0) ^ minus[:, None]
        high, decoded = np.packbits(signs, axis=1, bitorder="little").view("<u8")[:, 0], clear
        if self._coded:
            high, _, decoded = self.code.decode(signs, weakest, either=False)
        low = unmix64(mixed) ^ mix64(high + self._salts(cells))
        fits = high <= np.uint64(2 ** (self.key_bits - 64) - 1)
        return np.stack([low, high], axis=1), found & clear & decoded & fits


class ChunkWords(LeanBlock, kind="chunk words"):
    """The body. An entry is two limbs: a label, which gives the cell and a mask, and a chunk."""

    def locate(self, limbs: Host) -> tuple[Host, Host]:
        hashes = mix64(limbs[:, :1] ^ self.second_salts[0])
        return self._cell_of(hashes, 64), limbs[:, 1:] ^ hashes * GOLDEN
