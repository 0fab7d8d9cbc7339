"""What `lean` and `proved` share: one hash layer of cells whose signs encode a *word*.

In each of d2 tables a key picks a cell and a word of up to 128 bits. Lane l of the cell gets minus
the key's value if bit l of the word is set, and otherwise plus.
"""

import abc
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from .._base.types import Host, SparseMatrix
from .._core.backends import to_host
from .._core.matrix import explicit
from .._core.matrix.block import Block, lane_signs
from .._core.phi import Keys, Phi
from .._core.plan import Fact, Plan


class WordBlock(Block):
    """A block of word cells."""

    @abc.abstractmethod
    def locate(self, limbs: Host) -> tuple[Host, Host]:
        """Each entry's cell and word in every table, as (count, d2); a wide word has two halves."""

    def entries(self, limbs: Host) -> Iterator[tuple[Host, Host]]:
        cells, words = self.locate(limbs)
        signs = lane_signs(words, min(self.stage.lanes, 64))
        yield self.across_tables(cells), signs.reshape(*cells.shape, self.stage.lanes)

    def _cell_of(self, hashes: Host, bits: int) -> Host:
        """The cells that the leading 32 bits of `bits`-bit hashes choose."""
        return np.asarray((hashes >> (bits - 32)) * np.uint64(self.stage.b2) >> 32, np.int64)


class WordPhi(Phi):
    """A Φ of word cells. Its explicit columns are built on the host."""

    blocks: tuple[WordBlock, ...]
    block_names: tuple[str, ...]  #: what a plan's table calls each block

    def _columns(self, keys: Keys, dtype: DTypeLike) -> SparseMatrix:
        matrix = self._host_columns(keys, dtype)
        parts = tuple(map(self.backend.take, (matrix.data, matrix.indices, matrix.indptr)))
        return self.backend.sparse().csc_matrix(parts, shape=matrix.shape)

    def _host_columns(self, keys: Keys, dtype: DTypeLike) -> SparseMatrix:
        return self._columns_in(self.blocks, to_host(keys), dtype)

    def _columns_in(
        self, blocks: tuple[WordBlock, ...], limbs: Host, dtype: DTypeLike
    ) -> SparseMatrix:
        """Columns of the full height that have entries in these blocks only."""
        import scipy.sparse

        matrix = explicit.columns(blocks, limbs, WordBlock.entries, scipy.sparse, dtype)
        matrix.resize(self.plan.rows, len(limbs))
        return matrix

    @classmethod
    def facts(cls, plan: Plan) -> list[Fact]:
        return [
            (name, f"{stage.d2} x {stage.b2:,}", f"tables x cells, of {stage.lanes} lanes")
            for name, stage in zip(cls.block_names, plan.stages, strict=False)
        ]
