"""What a backend must do for two layers: the per-key and per-bucket work."""

import abc
from typing import NamedTuple

import numpy as np

from ...._base.types import Array, Host
from ...._core.backends import Kernels, to_host
from ..block import NodeBlock


class Decoded(NamedTuple):
    """Inner-decoded first-layer buckets, on the host."""

    repetitions: Host
    buckets: Host
    sizes: Host  #: |median| of the bucket's cell sums, in the units of `rank_scale`
    messages: Host  #: (count, blocks·symbols) message symbols


class NodeKernels(Kernels):
    """A key's estimate is Algorithm 1's: the median over its cells of a cell's signed mean."""

    @staticmethod
    def places(block: NodeBlock, limbs: Host) -> tuple[Host, Host]:
        """`block.first_layer`, on the host."""
        return block.first_layer(limbs)

    def nodes(self, block: NodeBlock, limbs: Array) -> tuple[Array, Array, Array]:
        """`block.nodes`, in this backend's arrays."""
        return block.nodes(limbs)

    @abc.abstractmethod
    def heavy_buckets(self, block: NodeBlock, y: Array, scale: float, count: int) -> Array:
        """The `count` ≤ B1 largest ranks of each repetition, as (d1, count), in any order.

        A bucket's rank is a uint64 made from the float32 median of its signed cell sums times
        `scale`: the magnitude's 31 bits, then the bucket's 32 bits inverted, then the sign.
        """

    def heavy_buckets_near(
        self, block: NodeBlock, y: Array, scale: float, count: int, guess: float
    ) -> Array:
        """The same, and sooner if the medians of all those buckets are at least `guess`."""
        return self.heavy_buckets(block, y, scale, count)

    @abc.abstractmethod
    def decode_buckets(
        self, block: NodeBlock, y: Array, scale: float, floor: float, ranks: Array
    ) -> Decoded:
        """Bit and inner decoding of the ranked buckets whose median is above `floor`."""

    def trial(self, block: NodeBlock, y: Array, scale: float, limbs: Host) -> dict[str, list[Host]]:
        results = {"encoding": [to_host(part) for part in self.nodes(block, limbs)]}
        ranks = self.heavy_buckets(block, y, scale, min(block.stage.b2, block.stage.b1))
        results["bucket medians"] = [np.sort(to_host(ranks))]
        if block.stage.blocks:
            results["inner decoding"] = list(self.decode_buckets(block, y, scale, 0.0, ranks))
        return results


def split_ranks(ranks: Host) -> tuple[Host, Host]:
    """The buckets and medians in ranks; see `NodeKernels.heavy_buckets`."""
    bits = (ranks >> 33 | ranks << 31 & 1 << 31).astype(np.uint32)
    return ~(ranks >> 1).astype(np.uint32), bits.view(np.float32)


def collect(ranks: Array, messages: Array, decoded: Array) -> Decoded:
    """Bring the buckets that decoded to the host. The arguments have a row for each repetition."""
    repetitions = to_host(decoded.nonzero()[0])
    buckets, medians = split_ranks(to_host(ranks[decoded]))
    order = np.lexsort((buckets, repetitions))
    return Decoded(
        repetitions[order], buckets[order], abs(medians[order]), to_host(messages[decoded])[order]
    )
