"""A block of two layers.

In repetition r a key lands in a first-layer bucket, with a sign and a message: that is its *node*.
The inner code spreads the message over d2 symbols. In table j the bucket hashes to a cell and a
mask, and lane l of that cell gets ± the key's value: minus when bit l of

    pattern = (symbol_j << 1) XOR mask XOR (0xFF if the node's sign is minus)

is set. So lane 0 is the bucket's signed sum, and the other lanes carry the symbol's bits.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ..._base.types import Array, Host
from ..._columns.columns import namespace
from ..._core.matrix import Block
from ..._core.matrix.bits import limb_widths, regroup
from ..._core.matrix.block import lane_signs
from ..._core.matrix.hashing import hash_bucket, hash_limbs
from ..._core.plan import Stage
from .cells import FORMS, SymbolCells
from .codes.field import field
from .codes.reed_solomon import SYMBOL_BITS, ReedSolomon, reed_solomon
from .tables import as_limbs, inner_table

_PLACINGS = ("mixed", "feistel", "identity", "speck", "siphash")
_MESSAGES = ("none", "rest", "linked", "key")
_NOTHING = np.zeros(0, np.uint64)


class NodeBlock(Block, kind="plain"):
    """The hashes and codes of one stage, under one seed. Its nodes have no message.

    The subclasses in `nodes.py` are the other kinds of node.
    """

    #: `Placing` and `Message` in `cuda_kernels/common/stage.cuh`.
    placing: ClassVar[str] = "mixed"
    message: ClassVar[str] = "none"

    def __init__(self, stage: Stage, key_bits: int, label: str, offset: int) -> None:
        super().__init__(stage, key_bits, label, offset)
        self.sign_mask = (1 << stage.lanes) - 1 if stage.signed else 0
        self.outer_symbols = stage.points * stage.m
        self._key_widths = limb_widths(key_bits)
        self._symbol_widths = [SYMBOL_BITS] * (stage.blocks * stage.symbols)

    @property
    def cells(self) -> SymbolCells:
        """The form of its cells."""
        return FORMS[self.stage.lanes]

    @functools.cached_property
    def scan_tables(self) -> int:
        """The tables of a repetition that rank its buckets."""
        return min(self.stage.d2, self.cells.scan_tables)

    @property
    def inner(self) -> ReedSolomon:
        """The inner code."""
        return reed_solomon(self.stage.length, self.stage.symbols)

    @property
    def field_widths(self) -> list[int]:
        """The bits in each field of a message."""
        return []

    @property
    def descriptor(self) -> Host:
        return _descriptor(self)

    def link_tables(self) -> tuple[Host, Host]:
        """The descriptor's tables of neighbours and of the outer code."""
        return _NOTHING, _NOTHING

    def invertible(self, n: int) -> bool:
        """Whether the first layer can be run backwards, from a bucket to a key below n."""
        return self.placing == "mixed" and n >= 2**64

    def first_layer(self, limbs: Host) -> tuple[Host, Host]:
        """Each key's bucket and whether its sign is minus, both of shape (count, d1)."""
        hashes = self._hash(limbs[:, None], self.first_salts)
        return self._places(self._top(hashes), hashes)

    def second_layer(self, repetition: int, buckets: Array) -> tuple[Array, Array]:
        """Each uint32 bucket's cell and mask in every table, both of shape (count, d2)."""
        table_salts = namespace(buckets).asarray(self.second_salts[repetition])
        hashes = hash_bucket(buckets[:, None], table_salts)
        cells = (hashes.astype(np.int64) * self.stage.b2) >> 32
        return cells, (hashes & self.sign_mask).astype(np.uint8)

    def fields(self, limbs: Host) -> Host:
        """Each node's message, as (count, d1, fields)."""
        return np.zeros((len(limbs), self.stage.d1, 0), np.uint64)

    def codewords(self, limbs: Host) -> Host:
        """The symbol that each node puts in each of its tables, as (count, d1, d2)."""
        if not self.stage.blocks:
            return np.zeros((len(limbs), *self.shape[:2]), np.uint8)
        messages = regroup(self.fields(limbs), self.field_widths, self._symbol_widths)
        symbols = self.cells.write(self.inner.encode(messages.reshape(-1, self.stage.symbols)))
        return symbols.reshape(len(limbs), *self.shape[:2])

    def nodes(self, limbs: Host) -> tuple[Host, Host, Host]:
        """Buckets and minus signs as (count, d1), and codewords as (count, d1, d2)."""
        return *self.first_layer(limbs), self.codewords(limbs)

    def entries(self, limbs: Array) -> Iterator[tuple[Array, Array]]:
        return self.entries_of(*self.nodes(limbs))

    def entries_of(
        self, buckets: Array, minus: Array, codewords: Array
    ) -> Iterator[tuple[Array, Array]]:
        """`entries`, from the keys' `nodes` on any device."""
        stage, patterns = self.stage, node_patterns(minus, codewords)
        for repetition in range(stage.d1):
            cells, masks = self.second_layer(repetition, buckets[:, repetition])
            cells = self.across_tables(cells) + repetition * stage.d2 * stage.b2
            yield cells, lane_signs(patterns[:, repetition] ^ masks, stage.lanes)

    def read_fields(self, messages: Host) -> Host:
        """The fields in a batch of decoded messages."""
        return regroup(messages, self._symbol_widths, self.field_widths)

    def _hash(self, limbs: Host, salts: Host) -> Host:
        return hash_limbs(limbs, salts[..., 0])

    def _top(self, hashes: Host) -> Host:
        return hashes >> (64 - self.stage.bucket_bits)

    def _places(self, buckets: Host, hashes: Host) -> tuple[Host, Host]:
        return buckets.astype(np.uint32), (hashes & int(self.stage.signed)).astype(bool)


def node_patterns(minus: Array, codewords: Array) -> Array:
    """Each node's pattern in each table, before the second layer's mask."""
    return (codewords << 1) ^ (minus.astype(np.uint8) * np.uint8(0xFF))[..., None]


@functools.lru_cache(maxsize=256)
def _descriptor(block: NodeBlock) -> Host:
    """What `cuda_kernels/common/stage.cuh` reads: sizes, the tables' offsets, and the tables."""
    stage, gf = block.stage, field(SYMBOL_BITS)
    sizes = [
        _PLACINGS.index(block.placing) | _MESSAGES.index(block.message) << 8,
        block.key_bits,
        stage.bucket_bits,
        stage.b1,
        stage.d1,
        stage.b2,
        stage.d2,
        stage.lanes,
        block.sign_mask,
        block.scan_tables,
        stage.blocks,
        stage.symbols,
        stage.length,
        stage.coefficients,
        block.outer_symbols,
        stage.degree,
        stage.link_bits,
    ]
    tables = [
        block.first_salts,
        block.second_salts,
        *block.link_tables(),
        inner_table(block.inner, block.cells) if stage.blocks else _NOTHING,
        as_limbs(gf.exp.astype(np.uint8)),
        as_limbs(gf.log.astype(np.uint8)),
        as_limbs(block.cells.table()),
    ]
    header = len(sizes) + len(tables)
    offsets = itertools.accumulate((table.size for table in tables[:-1]), initial=header)
    parts = [np.array([*sizes, *offsets]), *tables]
    return np.concatenate([part.ravel().astype(np.uint64) for part in parts])


@functools.lru_cache(maxsize=4096)
def second_layer_of(block: NodeBlock, first: int, count: int, sizes: bool = False) -> NodeBlock:
    """A run of a block's repetitions, for the kernels that read buckets and never see a key.

    With `sizes` it stands over a y of its own, which has each cell's size in the cell's place.
    """
    stage, each = dataclasses.replace(block.stage, d1=count), block.stage.rows // block.stage.d1
    if sizes:
        stage = dataclasses.replace(stage, lanes=1, signed=False, blocks=0)
    part = NodeBlock(stage, block.key_bits, "", 0 if sizes else block.rows.start + first * each)
    part.second_salts = block.second_salts[first : first + count]
    part.scan_tables = block.scan_tables
    return part
