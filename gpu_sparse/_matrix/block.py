"""One stage's rows of Φ, in plain NumPy: the definition that the kernels must match.

In repetition r a key lands in a first-layer bucket, with a sign and a message: that is its *node*.
The inner code spreads the message over d2 symbols. In table j the bucket hashes to a cell and a
mask, and lane l of that cell gets ± the key's value: minus when bit l of

    pattern = (symbol_j << 1) XOR mask XOR (0xFF if the node's sign is minus)

is set. So lane 0 is the bucket's signed sum, and the other lanes carry the symbol's bits.
"""

import functools
import itertools

import numpy as np

from .._codes import short_code
from .._codes.expander_graph import regular_expander
from .._codes.parvaresh_vardy import COEFFICIENT_BITS, ParvareshVardy, parvaresh_vardy
from .._codes.reed_solomon import SYMBOL_BITS, ReedSolomon, reed_solomon
from .._columns import namespace
from .._plan import Plan, Stage
from .._types import Array, Host
from .bits import regroup, word_widths
from .hashing import hash_bucket, hash_words, mix64, salts

_GOLDEN = 0x9E3779B97F4A7C15


class Block:
    """The hashes and codes of one stage, under one seed."""

    def __init__(self, stage: Stage, key_bits: int, label: str, offset: int) -> None:
        self.stage, self.key_bits = stage, key_bits
        self.rows = slice(offset, offset + stage.rows)
        self.shape = (stage.d1, stage.d2, stage.b2, stage.lanes)
        self.first_salts = salts(f"{label} first", 3 * stage.d1).reshape(stage.d1, 3)
        self.second_salts = salts(f"{label} second", stage.d1 * stage.d2).reshape(stage.d1, -1)
        self.sign_mask = (1 << stage.lanes) - 1 if stage.signed else 0
        self.outer_symbols = stage.points * stage.m
        self._key_widths = word_widths(key_bits)
        self._symbol_widths = [SYMBOL_BITS] * (stage.blocks * stage.symbols)
        self._field_widths = (
            [COEFFICIENT_BITS] * self.outer_symbols + [stage.link_bits] * stage.degree
            if stage.kind == "linked"
            else [self._key_widths[0] - stage.bucket_bits, *self._key_widths[1:]]
        )
        # A bucket's median needs few tables to rank it, however long the message. `paper` uses all.
        self.scan_tables = min(stage.d2, 16) if stage.lanes == 8 else stage.d2

    @property
    def inner(self) -> ReedSolomon:
        """The inner code."""
        return reed_solomon(self.stage.length, self.stage.symbols)

    @property
    def outer(self) -> ParvareshVardy:
        """The outer code. Repetition r holds the points r·p to r·p + p - 1."""
        stage = self.stage
        return parvaresh_vardy(stage.coefficients, stage.m, stage.h, stage.d1 * stage.points)

    @property
    def neighbours(self) -> Host:
        """The expander on the repetitions, as a (d1, degree) table."""
        return regular_expander(self.stage.d1, self.stage.degree)

    def first_layer(self, words: Host) -> tuple[Host, Host]:
        """Each key's bucket and whether its sign is minus, both of shape (count, d1)."""
        if self.stage.kind == "direct":
            return words[:, :1].astype(np.uint32), np.zeros((len(words), 1), bool)
        if self.stage.kind == "rest":
            buckets, hashes, _ = self._split(words)
        else:
            hashes = hash_words(words[:, None], self.first_salts[:, 0])
            buckets = self._top(hashes)
        return buckets.astype(np.uint32), (hashes & int(self.stage.signed)).astype(bool)

    def second_layer(self, repetition: int, buckets: Array) -> tuple[Array, Array]:
        """Each uint32 bucket's cell and mask in every table, both of shape (count, d2)."""
        table_salts = namespace(buckets).asarray(self.second_salts[repetition])
        hashes = hash_bucket(buckets[:, None], table_salts)
        cells = (hashes.astype(np.int64) * self.stage.b2) >> 32
        return cells, (hashes & self.sign_mask).astype(np.uint8)

    def fields(self, words: Host) -> Host:
        """Each node's message as (count, d1, fields): outer symbols then links, or the rest."""
        stage = self.stage
        if stage.kind == "rest":
            rest = self._split(words)[2]
            rest[..., 0] >>= stage.bucket_bits
            return rest
        symbols = self.outer.encode(self.polynomials(words))
        links = self.link(self.first_layer(words)[0][:, self.neighbours])
        symbols = symbols.reshape(len(words), stage.d1, self.outer_symbols)
        return np.concatenate([symbols, links], axis=2, dtype=np.uint64)

    def link(self, buckets: Host) -> Host:
        """What a link says of a bucket: its leading bits."""
        return buckets >> (self.stage.bucket_bits - self.stage.link_bits)

    def codewords(self, words: Host) -> Host:
        """The symbol that each node puts in each of its tables, as (count, d1, d2)."""
        if not self.stage.blocks:
            return np.zeros((len(words), *self.shape[:2]), np.uint8)
        messages = regroup(self.fields(words), self._field_widths, self._symbol_widths)
        symbols = inner_encode(self.stage, messages.reshape(-1, self.stage.symbols))
        return symbols.reshape(len(words), *self.shape[:2])

    def read_fields(self, messages: Host) -> Host:
        """The fields in a batch of decoded messages."""
        return regroup(messages, self._symbol_widths, self._field_widths)

    def polynomials(self, words: Host) -> Host:
        """Keys as the outer code's polynomials."""
        return regroup(words, self._key_widths, [COEFFICIENT_BITS] * self.stage.coefficients)

    def words_of(self, polynomials: Host) -> Host:
        """The inverse of `polynomials`."""
        return regroup(polynomials, [COEFFICIENT_BITS] * self.stage.coefficients, self._key_widths)

    def _top(self, hashes: Host) -> Host:
        return hashes >> (64 - self.stage.bucket_bits)

    def _keystream(self, middle: Host, salt: Host) -> Host:
        """Pseudo-random bits in the place of every key bit above the bucket's."""
        steps = np.arange(len(self._key_widths), dtype=np.uint64) * np.uint64(_GOLDEN)
        masks = [(1 << width) - 1 for width in self._key_widths]
        masks[0] &= -self.stage.b1
        return mix64((middle ^ salt)[..., None] + steps) & np.array(masks, np.uint64)

    def _split(self, words: Host) -> tuple[Host, Host, Host]:
        """Three Feistel rounds between a key's low bits and its rest: bucket, hash and new rest."""
        low = words[:, :1] & (self.stage.b1 - 1)
        rest = words[:, None].copy()
        rest[..., 0] ^= low
        middle = low ^ self._top(hash_words(rest, self.first_salts[:, 0]))
        rest = rest ^ self._keystream(middle, self.first_salts[:, 1])
        hashes = hash_words(rest, self.first_salts[:, 2])
        return middle ^ self._top(hashes), hashes, rest

    def join(self, repetitions: Host, buckets: Host, fields: Host) -> Host:
        """The keys of "rest" nodes: the rounds of `_split`, backwards."""
        salt, rest = self.first_salts[repetitions], fields.copy()
        rest[:, 0] <<= self.stage.bucket_bits
        middle = buckets ^ self._top(hash_words(rest, salt[:, 2]))
        rest ^= self._keystream(middle, salt[:, 1])
        rest[:, 0] |= middle ^ self._top(hash_words(rest, salt[:, 0]))
        return rest


def inner_encode(stage: Stage, messages: Host) -> Host:
    """Messages to one symbol for each table: of seven bits, or in `paper` of one."""
    symbols = reed_solomon(stage.length, stage.symbols).encode(messages)
    if stage.lanes == 8:
        return symbols
    bits = short_code.codewords()[:, None] >> np.arange(short_code.SHORT_BITS) & 1
    return bits.astype(np.uint8)[symbols].reshape(-1, stage.length * short_code.SHORT_BITS)


def lane_signs(patterns: Array, lanes: int) -> Array:
    """uint8 patterns as ±1 along a new last axis."""
    shifts = namespace(patterns).arange(lanes, dtype=np.uint8)
    return 1 - 2 * ((patterns[..., None] >> shifts) & 1).astype(np.int8)


@functools.lru_cache(maxsize=16)
def blocks_of(plan: Plan) -> tuple[Block, ...]:
    """All of Φ, stage by stage."""
    offsets = itertools.accumulate((stage.rows for stage in plan.stages), initial=0)
    return tuple(
        Block(stage, plan.key_bits, f"layout {plan.layout} seed {plan.seed} stage {i}", offset)
        for i, (stage, offset) in enumerate(zip(plan.stages, offsets, strict=False))
    )
