"""One stage's rows of Φ, in plain NumPy: the definition that the kernels must match.

In repetition r a key lands in a first-layer bucket, with a sign and a message: that is its *node*.
The inner code spreads the message over d2 symbols. In table j the bucket hashes to a cell and a
mask, and lane l of that cell gets ± the key's value: minus when bit l of

    pattern = (symbol_j << 1) XOR mask XOR (0xFF if the node's sign is minus)

is set. So lane 0 is the bucket's signed sum, and the other lanes carry the symbol's bits.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np

from .._codes.reed_solomon import SYMBOL_BITS, ReedSolomon, reed_solomon
from .._plan import Stage
from .._support.columns import namespace
from .._support.types import Array, Host
from .bits import regroup, word_widths
from .cells import FORMS, SymbolCells, lane_signs
from .hashing import hash_bucket, hash_words, salts

#: A backend's `nodes`: the buckets, minus signs and codewords of a block's keys.
Encoder = Callable[["Block", Array], tuple[Array, Array, Array]]


class Block:
    """The hashes and codes of one stage, under one seed. Its nodes have no message.

    The subclasses in `nodes.py` are the other kinds of node.
    """

    #: `Placing` and `Message` in `cuda_kernels/stage.cuh`.
    placing: ClassVar[str] = "mixed"
    message: ClassVar[str] = "none"
    salts_each: ClassVar[int] = 3  #: first-layer salts in a repetition

    def __init__(self, stage: Stage, key_bits: int, label: str, offset: int) -> None:
        self.stage, self.key_bits = stage, key_bits
        self.rows = slice(offset, offset + stage.rows)
        self.shape = (stage.d1, stage.d2, stage.b2, stage.lanes)
        self.first_salts = salts(f"{label} first", self.salts_each * stage.d1).reshape(stage.d1, -1)
        self.second_salts = salts(f"{label} second", stage.d1 * stage.d2).reshape(stage.d1, -1)
        self.sign_mask = (1 << stage.lanes) - 1 if stage.signed else 0
        self.cells_per_key = stage.d1 * stage.d2
        self.outer_symbols = stage.points * stage.m
        self._key_widths = word_widths(key_bits)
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

    def invertible(self, n: int) -> bool:
        """Whether the first layer can be run backwards, from a bucket to a key below n."""
        return self.placing == "mixed" and n >= 2**64

    def first_layer(self, words: Host) -> tuple[Host, Host]:
        """Each key's bucket and whether its sign is minus, both of shape (count, d1)."""
        hashes = self._hash(words[:, None], self.first_salts)
        return self._places(self._top(hashes), hashes)

    def second_layer(self, repetition: int, buckets: Array) -> tuple[Array, Array]:
        """Each uint32 bucket's cell and mask in every table, both of shape (count, d2)."""
        table_salts = namespace(buckets).asarray(self.second_salts[repetition])
        hashes = hash_bucket(buckets[:, None], table_salts)
        cells = (hashes.astype(np.int64) * self.stage.b2) >> 32
        return cells, (hashes & self.sign_mask).astype(np.uint8)

    def fields(self, words: Host) -> Host:
        """Each node's message, as (count, d1, fields)."""
        return np.zeros((len(words), self.stage.d1, 0), np.uint64)

    def codewords(self, words: Host) -> Host:
        """The symbol that each node puts in each of its tables, as (count, d1, d2)."""
        if not self.stage.blocks:
            return np.zeros((len(words), *self.shape[:2]), np.uint8)
        messages = regroup(self.fields(words), self.field_widths, self._symbol_widths)
        symbols = self.cells.write(self.inner.encode(messages.reshape(-1, self.stage.symbols)))
        return symbols.reshape(len(words), *self.shape[:2])

    def nodes(self, words: Host) -> tuple[Host, Host, Host]:
        """Buckets and minus signs as (count, d1), and codewords as (count, d1, d2)."""
        return *self.first_layer(words), self.codewords(words)

    def entries(self, words: Array, nodes: Encoder | None = None) -> Iterator[tuple[Array, Array]]:
        """For each repetition: the keys' (count, d2) cells in the block, and their lanes' signs."""
        stage, (buckets, minus, codewords) = self.stage, (nodes or Block.nodes)(self, words)
        patterns = node_patterns(minus, codewords)
        for repetition in range(stage.d1):
            cells, masks = self.second_layer(repetition, buckets[:, repetition])
            cells = self.across_tables(cells) + repetition * stage.d2 * stage.b2
            yield cells, lane_signs(patterns[:, repetition] ^ masks, stage.lanes)

    def across_tables(self, cells: Array) -> Array:
        """The (count, d2) cells of one repetition, numbered across its tables."""
        return cells + namespace(cells).arange(self.stage.d2, dtype=np.int64) * self.stage.b2

    def read_fields(self, messages: Host) -> Host:
        """The fields in a batch of decoded messages."""
        return regroup(messages, self._symbol_widths, self.field_widths)

    def _hash(self, words: Host, salts: Host) -> Host:
        return hash_words(words, salts[..., 0])

    def _top(self, hashes: Host) -> Host:
        return hashes >> (64 - self.stage.bucket_bits)

    def _places(self, buckets: Host, hashes: Host) -> tuple[Host, Host]:
        return buckets.astype(np.uint32), (hashes & int(self.stage.signed)).astype(bool)


def node_patterns(minus: Array, codewords: Array) -> Array:
    """Each node's pattern in each table, before the second layer's mask."""
    return (codewords << 1) ^ (minus.astype(np.uint8) * np.uint8(0xFF))[..., None]


@functools.lru_cache(maxsize=4096)
def second_layer_of(block: Block, first: int, count: int, sizes: bool = False) -> Block:
    """A run of a block's repetitions, for the kernels that read buckets and never see a key.

    With `sizes` it stands over a y of its own, which has each cell's size in the cell's place.
    """
    stage, each = dataclasses.replace(block.stage, d1=count), block.stage.rows // block.stage.d1
    if sizes:
        stage = dataclasses.replace(stage, lanes=1, signed=False, blocks=0)
    part = Block(stage, block.key_bits, "", 0 if sizes else block.rows.start + first * each)
    part.second_salts, part.scan_tables = (
        block.second_salts[first : first + count],
        block.scan_tables,
    )
    return part
