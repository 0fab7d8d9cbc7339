"""The kinds of node. Each knows how a key gets its bucket, and what message it leaves there."""

import abc
import functools
import itertools

import numpy as np

from .._codes.expander_graph import regular_expander
from .._codes.parvaresh_vardy import COEFFICIENT_BITS, ParvareshVardy, parvaresh_vardy
from .._plan import Plan, Stage
from .._support.types import Host
from .bits import regroup, word_masks
from .block import Block
from .ciphers import SPECK, siphash, speck, speck_bits, unspeck
from .hashing import GOLDEN, hash_words, mix64
from .words import ChunkWords, KeyWords


class DirectNodes(Block):
    """No first layer and no message: the bucket is the key."""

    placing = "identity"

    def first_layer(self, words: Host) -> tuple[Host, Host]:
        return words[:, :1].astype(np.uint32), np.zeros((len(words), 1), bool)


class LinkedNodes(Block):
    """A few symbols of the key's outer codeword, then links to its neighbouring nodes (4.1)."""

    message = "linked"

    @property
    def outer(self) -> ParvareshVardy:
        """The outer code. Repetition r holds the points r·p to r·p + p - 1."""
        stage = self.stage
        return parvaresh_vardy(stage.coefficients, stage.m, stage.h, stage.d1 * stage.points)

    @property
    def neighbours(self) -> Host:
        """The expander on the repetitions, as a (d1, degree) table."""
        return regular_expander(self.stage.d1, self.stage.degree)

    @property
    def whole_links(self) -> bool:
        """Whether these are the paper's links: whole bucket numbers, followed one way."""
        return not self.stage.signed

    @property
    def field_widths(self) -> list[int]:
        return [COEFFICIENT_BITS] * self.outer_symbols + [self.stage.link_bits] * self.stage.degree

    def fields(self, words: Host) -> Host:
        return self.fields_in(words, self.first_layer(words)[0])

    def fields_in(self, words: Host, buckets: Host) -> Host:
        """`fields`, for keys whose buckets are known."""
        symbols = self.outer.encode(self.polynomials(words))
        links = self.link(buckets[:, self.neighbours])
        symbols = symbols.reshape(len(words), self.stage.d1, self.outer_symbols)
        return np.concatenate([symbols, links], axis=2, dtype=np.uint64)

    def link(self, buckets: Host) -> Host:
        """What a link says of a bucket: its leading bits."""
        return buckets >> (self.stage.bucket_bits - self.stage.link_bits)

    def polynomials(self, words: Host) -> Host:
        """Keys as the outer code's polynomials."""
        return regroup(words, self._key_widths, [COEFFICIENT_BITS] * self.stage.coefficients)

    def words_of(self, polynomials: Host) -> Host:
        """The inverse of `polynomials`."""
        return regroup(polynomials, [COEFFICIENT_BITS] * self.stage.coefficients, self._key_widths)


class WholeKeyNodes(Block, abc.ABC):
    """Nodes of which any one gives the key."""

    @abc.abstractmethod
    def join(self, repetitions: Host, buckets: Host, fields: Host) -> Host:
        """The words of the keys that have these nodes. A node that none can have is left out."""


class FeistelNodes(WholeKeyNodes):
    """Three Feistel rounds split the key into its bucket and its rest, which is the message."""

    placing, message = "feistel", "rest"

    @property
    def field_widths(self) -> list[int]:
        return [self._key_widths[0] - self.stage.bucket_bits, *self._key_widths[1:]]

    def first_layer(self, words: Host) -> tuple[Host, Host]:
        return self._places(*self._split(words)[:2])

    def fields(self, words: Host) -> Host:
        rest = self._split(words)[2]
        rest[..., 0] >>= self.stage.bucket_bits
        return rest

    def join(self, repetitions: Host, buckets: Host, fields: Host) -> Host:
        salt, rest = self.first_salts[repetitions], fields.copy()
        rest[:, 0] <<= self.stage.bucket_bits
        middle = buckets ^ self._top(hash_words(rest, salt[:, 2]))
        rest ^= self._keystream(middle, salt[:, 1])
        rest[:, 0] |= middle ^ self._top(hash_words(rest, salt[:, 0]))
        return rest

    def _keystream(self, middle: Host, salt: Host) -> Host:
        """Pseudo-random bits in the place of every key bit above the bucket's."""
        steps = np.arange(len(self._key_widths), dtype=np.uint64) * GOLDEN
        masks = word_masks(self.key_bits)
        masks[0] &= ~np.uint64(self.stage.b1 - 1)
        return mix64((middle ^ salt)[..., None] + steps) & masks

    def _split(self, words: Host) -> tuple[Host, Host, Host]:
        """The rounds between a key's low bits and its rest: bucket, hash and new rest."""
        low = words[:, :1] & (self.stage.b1 - 1)
        rest = words[:, None].copy()
        rest[..., 0] ^= low
        middle = low ^ self._top(hash_words(rest, self.first_salts[:, 0]))
        rest = rest ^ self._keystream(middle, self.first_salts[:, 1])
        hashes = hash_words(rest, self.first_salts[:, 2])
        return middle ^ self._top(hashes), hashes, rest


class CipherNodes(WholeKeyNodes):
    """A block cipher permutes the key. The leading bits are its bucket, the rest its message."""

    placing, message = "speck", "rest"
    salts_each = SPECK[64][0]

    def __init__(self, stage: Stage, key_bits: int, label: str, offset: int) -> None:
        super().__init__(stage, speck_bits(key_bits), label, offset)
        self._rest_bits = self.key_bits - stage.bucket_bits
        self._largest = np.uint64(2**key_bits - 1)

    @property
    def field_widths(self) -> list[int]:
        return [self._rest_bits]

    def invertible(self, n: int) -> bool:
        return n == 1 << self.key_bits

    def first_layer(self, words: Host) -> tuple[Host, Host]:
        mixed = speck(words, self.first_salts, self.key_bits)
        return self._places(mixed >> self._rest_bits, mixed)

    def fields(self, words: Host) -> Host:
        mixed = speck(words, self.first_salts, self.key_bits)
        return mixed[..., None] & np.uint64(2**self._rest_bits - 1)

    def join(self, repetitions: Host, buckets: Host, fields: Host) -> Host:
        mixed = buckets.astype(np.uint64) << self._rest_bits | fields[:, 0]
        keys = unspeck(mixed, self.first_salts[repetitions], self.key_bits)
        return keys[keys <= self._largest, None]


class _OneWay(Block):
    """Buckets from a hash that cannot be inverted or steered."""

    placing = "siphash"

    def _hash(self, words: Host, salts: Host) -> Host:
        return siphash(words, salts)


class OneWayNodes(_OneWay, WholeKeyNodes):
    """The message is the whole key, which must hash to the bucket that it was read from."""

    message = "key"

    @property
    def field_widths(self) -> list[int]:
        return self._key_widths

    def fields(self, words: Host) -> Host:
        return np.broadcast_to(words[:, None], (len(words), self.stage.d1, words.shape[1]))

    def join(self, repetitions: Host, buckets: Host, fields: Host) -> Host:
        found: Host = fields[
            self._top(self._hash(fields, self.first_salts[repetitions])) == buckets
        ]
        return found


class OneWayLinkedNodes(_OneWay, LinkedNodes):
    """The paper's links and outer code over that hash."""


#: By `Stage.kind`, which saved files hold.
KINDS: dict[str, type[Block]] = {
    "plain": Block,
    "direct": DirectNodes,
    "linked": LinkedNodes,
    "rest": FeistelNodes,
    "key words": KeyWords,
    "chunk words": ChunkWords,
    "cipher": CipherNodes,
    "one-way": OneWayNodes,
    "one-way linked": OneWayLinkedNodes,
}


@functools.lru_cache(maxsize=16)
def blocks_of(plan: Plan) -> tuple[Block, ...]:
    """All of Φ, stage by stage."""
    offsets = itertools.accumulate((stage.rows for stage in plan.stages), initial=0)
    label = f"layout {plan.layout} seed {plan.seed} stage"
    return tuple(
        KINDS[stage.kind](stage, plan.key_bits, f"{label} {i}", offset)
        for i, (stage, offset) in enumerate(zip(plan.stages, offsets, strict=False))
    )
