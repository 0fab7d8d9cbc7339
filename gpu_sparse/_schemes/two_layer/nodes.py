"""The kinds of node. Each knows how a key gets its bucket, and what message it leaves there."""

import abc

import numpy as np

from ..._base.types import Host
from ..._core.matrix.bits import limb_masks, regroup
from ..._core.matrix.ciphers import SPECK, siphash, speck, speck_bits, unspeck
from ..._core.matrix.hashing import GOLDEN, hash_limbs, mix64
from ..._core.plan import Stage
from .block import NodeBlock
from .codes.expander_graph import regular_expander
from .codes.parvaresh_vardy import COEFFICIENT_BITS, ParvareshVardy, parvaresh_vardy
from .tables import outer_table


class DirectNodes(NodeBlock, kind="direct"):
    """No first layer and no message: the bucket is the key."""

    placing = "identity"

    def first_layer(self, limbs: Host) -> tuple[Host, Host]:
        return limbs[:, :1].astype(np.uint32), np.zeros((len(limbs), 1), bool)


class LinkedNodes(NodeBlock, kind="linked"):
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

    def link_tables(self) -> tuple[Host, Host]:
        return self.neighbours, outer_table(self.outer, self.stage.d1)

    def fields(self, limbs: Host) -> Host:
        return self.fields_in(limbs, self.first_layer(limbs)[0])

    def fields_in(self, limbs: Host, buckets: Host) -> Host:
        """`fields`, for keys whose buckets are known."""
        symbols = self.outer.encode(self.polynomials(limbs))
        links = self.link(buckets[:, self.neighbours])
        symbols = symbols.reshape(len(limbs), self.stage.d1, self.outer_symbols)
        return np.concatenate([symbols, links], axis=2, dtype=np.uint64)

    def link(self, buckets: Host) -> Host:
        """What a link says of a bucket: its leading bits."""
        return buckets >> (self.stage.bucket_bits - self.stage.link_bits)

    def polynomials(self, limbs: Host) -> Host:
        """Keys as the outer code's polynomials."""
        return regroup(limbs, self._key_widths, [COEFFICIENT_BITS] * self.stage.coefficients)

    def limbs_of(self, polynomials: Host) -> Host:
        """The inverse of `polynomials`."""
        return regroup(polynomials, [COEFFICIENT_BITS] * self.stage.coefficients, self._key_widths)


class WholeKeyNodes(NodeBlock, abc.ABC):
    """Nodes of which any one gives the key."""

    @abc.abstractmethod
    def join(self, repetitions: Host, buckets: Host, fields: Host) -> Host:
        """The limbs of the keys that have these nodes. A node that none can have is left out."""


class FeistelNodes(WholeKeyNodes, kind="rest"):
    """Three Feistel rounds split the key into its bucket and its rest, which is the message."""

    placing, message = "feistel", "rest"

    @property
    def field_widths(self) -> list[int]:
        return [self._key_widths[0] - self.stage.bucket_bits, *self._key_widths[1:]]

    def first_layer(self, limbs: Host) -> tuple[Host, Host]:
        return self._places(*self._split(limbs)[:2])

    def fields(self, limbs: Host) -> Host:
        rest = self._split(limbs)[2]
        rest[..., 0] >>= self.stage.bucket_bits
        return rest

    def join(self, repetitions: Host, buckets: Host, fields: Host) -> Host:
        salt, rest = self.first_salts[repetitions], fields.copy()
        rest[:, 0] <<= self.stage.bucket_bits
        middle = buckets ^ self._top(hash_limbs(rest, salt[:, 2]))
        rest ^= self._keystream(middle, salt[:, 1])
        rest[:, 0] |= middle ^ self._top(hash_limbs(rest, salt[:, 0]))
        return rest

    def _keystream(self, middle: Host, salt: Host) -> Host:
        """Pseudo-random bits in the place of every key bit above the bucket's."""
        steps = np.arange(len(self._key_widths), dtype=np.uint64) * GOLDEN
        masks = limb_masks(self.key_bits)
        masks[0] &= ~np.uint64(self.stage.b1 - 1)
        return mix64((middle ^ salt)[..., None] + steps) & masks

    def _split(self, limbs: Host) -> tuple[Host, Host, Host]:
        """The rounds between a key's low bits and its rest: bucket, hash and new rest."""
        low = limbs[:, :1] & (self.stage.b1 - 1)
        rest = limbs[:, None].copy()
        rest[..., 0] ^= low
        middle = low ^ self._top(hash_limbs(rest, self.first_salts[:, 0]))
        rest = rest ^ self._keystream(middle, self.first_salts[:, 1])
        hashes = hash_limbs(rest, self.first_salts[:, 2])
        return middle ^ self._top(hashes), hashes, rest


class CipherNodes(WholeKeyNodes, kind="cipher"):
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

    def first_layer(self, limbs: Host) -> tuple[Host, Host]:
        mixed = speck(limbs, self.first_salts, self.key_bits)
        return self._places(mixed >> self._rest_bits, mixed)

    def fields(self, limbs: Host) -> Host:
        mixed = speck(limbs, self.first_salts, self.key_bits)
        return mixed[..., None] & np.uint64(2**self._rest_bits - 1)

    def join(self, repetitions: Host, buckets: Host, fields: Host) -> Host:
        mixed = buckets.astype(np.uint64) << self._rest_bits | fields[:, 0]
        keys = unspeck(mixed, self.first_salts[repetitions], self.key_bits)
        return keys[keys <= self._largest, None]


class _OneWay(NodeBlock):
    """Buckets from a hash that cannot be inverted or steered."""

    placing = "siphash"

    def _hash(self, limbs: Host, salts: Host) -> Host:
        return siphash(limbs, salts)


class OneWayNodes(_OneWay, WholeKeyNodes, kind="one-way"):
    """The message is the whole key, which must hash to the bucket that it was read from."""

    message = "key"

    @property
    def field_widths(self) -> list[int]:
        return self._key_widths

    def fields(self, limbs: Host) -> Host:
        return np.broadcast_to(limbs[:, None], (len(limbs), self.stage.d1, limbs.shape[1]))

    def join(self, repetitions: Host, buckets: Host, fields: Host) -> Host:
        found: Host = fields[
            self._top(self._hash(fields, self.first_salts[repetitions])) == buckets
        ]
        return found


class OneWayLinkedNodes(_OneWay, LinkedNodes, kind="one-way linked"):
    """The paper's links and outer code over that hash."""
