"""The blocks of word cells.

In each of d2 tables an entry picks a cell and a word of 32 or 64 bits. Lane l of the cell gets
minus the entry's value if bit l is set, and otherwise plus. `cuda_kernels/words.cuh` is the twin.
"""

import abc
import functools
from collections.abc import Iterator

import numpy as np

from .._matrix.block import Block, lane_signs
from .._matrix.hashing import GOLDEN, hash_bucket, mix64, unhash_bucket, unmix64
from .._plan import Stage
from .._support.types import Host
from .code import MOST_CHECKS, WordCode, word_code

_UNGOLDEN = np.uint64(pow(int(GOLDEN), -1, 2**64))


class WordBlock(Block):
    """What the head and the body share."""

    @abc.abstractmethod
    def locate(self, limbs: Host) -> tuple[Host, Host]:
        """Each entry's cell and word in every table, both of shape (count, d2)."""

    def entries(self, limbs: Host) -> Iterator[tuple[Host, Host]]:
        cells, patterns = self.locate(limbs)
        yield self.across_tables(cells), lane_signs(patterns, self.stage.lanes)

    @functools.cached_property
    def descriptor(self) -> Host:
        """What `Words` in `cuda_kernels/words.cuh` reads."""
        stage = self.stage
        sizes = np.array([stage.lanes, stage.b2, self._checks], np.uint64)
        return np.concatenate([sizes, self.second_salts[0], *self._code_tables()])

    @property
    def _checks(self) -> int:
        return 0

    def _code_tables(self) -> list[Host]:
        return []

    def _cell_of(self, hashes: Host, bits: int) -> Host:
        return np.asarray((hashes >> (bits - 32)) * np.uint64(self.stage.b2) >> 32, np.int64)


class KeyWords(WordBlock, kind="key words"):
    """The head. A permutation of the key gives the cell by its high bits, and the word's message.

    The cell stands for as many bits of the key as the word spends on checks, so one cell and its
    word give the key back.
    """

    def __init__(self, stage: Stage, key_bits: int, label: str, offset: int) -> None:
        super().__init__(stage, stage.lanes, label, offset)
        self._mask = np.uint64(2 ** (stage.lanes - self._checks) - 1)

    @property
    def code(self) -> WordCode:
        """The code of the words."""
        return word_code(self.stage.lanes, self._checks)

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
        # Keys of one cell have similar high bits. Unscrambled, those lanes would all add up.
        return self._cell_of(mixed, self.key_bits), self.code.encode(mixed * GOLDEN & self._mask)

    def keys_in(self, tables: Host, cells: Host, messages: Host) -> tuple[Host, Host]:
        """The key that leaves each message in each cell, and whether there is one."""
        b2, salts = np.uint64(self.stage.b2), self.second_salts[0][tables]
        lowest = ((cells.astype(np.uint64) << 32) + b2 - np.uint64(1)) // b2 << (self.key_bits - 32)
        mixed = lowest + (messages * _UNGOLDEN - lowest & self._mask)
        exists = self._cell_of(mixed, self.key_bits) == cells
        if self.key_bits == 32:
            return unhash_bucket(mixed.astype(np.uint32), salts).astype(np.uint64), exists
        return unmix64(mixed) ^ salts, exists


class ChunkWords(WordBlock, kind="chunk words"):
    """The body. An entry is two limbs: a label, which gives the cell and a mask, and a chunk."""

    def locate(self, limbs: Host) -> tuple[Host, Host]:
        hashes = mix64(limbs[:, :1] ^ self.second_salts[0])
        return self._cell_of(hashes, 64), limbs[:, 1:] ^ hashes * GOLDEN
