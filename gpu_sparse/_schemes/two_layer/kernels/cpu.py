"""The kernels of two layers on the CPU: thin calls into `cuda_kernels/cpu/`."""

import numpy as np

from ...._base.extension import native
from ...._base.threads import get_threads
from ...._base.types import Array, Host
from ...._core.backends.protocol import Entries, Estimates, to_host
from ..block import NodeBlock
from ..nodes import DirectNodes
from .base import Decoded, NodeKernels, collect

_SCAN_CELLS = 2**28  # cell look-ups in one call, between chances for Ctrl-C
_DECODE_CELLS = 2**23


class CpuNodes(NodeKernels):
    """Threaded, vectorised, and with the GIL released."""

    def accumulate(self, blocks: tuple[NodeBlock, ...], y: Array, entries: Entries) -> int:
        stages = [(block.descriptor, block.rows.start) for block in blocks]
        batch = to_host(entries.limbs), to_host(entries.values), *entries[2:]
        return int(native.accumulate(stages, y, *batch, get_threads()))

    def accumulate_range(self, blocks: tuple[NodeBlock, ...], y: Array, entries: Entries) -> int:
        keys, values = entries[:2]
        block, sample = blocks[0], values[::61]
        sums = len(blocks) == 1 and isinstance(block, DirectNodes) and block.stage.lanes == 1
        if not sums or 4 * np.count_nonzero(sample) < len(sample):
            return super().accumulate_range(blocks, y, entries)
        native.add_dense(block.descriptor, y, keys.start, values, get_threads())
        return 2  # a key goes into its segment's sums, and those into y

    @staticmethod
    def places(block: NodeBlock, limbs: Host) -> tuple[Host, Host]:
        places = np.empty((len(limbs), block.stage.d1), np.uint32)
        native.places(block.descriptor, np.ascontiguousarray(limbs), places, get_threads())
        return places & np.uint32(0x7FFFFFFF), places >= np.uint32(0x80000000)

    def heavy_buckets(self, block: NodeBlock, y: Array, scale: float, count: int) -> Array:
        return self._heavier(block, y, scale, count, 0)

    def heavy_buckets_near(
        self, block: NodeBlock, y: Array, scale: float, count: int, guess: float
    ) -> Array:
        bar = int(np.float32(guess * scale).view(np.uint32)) << 33
        ranks = self._heavier(block, y, scale, count, bar)
        return self._heavier(block, y, scale, count, 0) if bar and ranks.min() == bar else ranks

    def _heavier(self, block: NodeBlock, y: Array, scale: float, count: int, bar: int) -> Array:
        """The largest ranks above `bar`, and `bar` itself in any places that are left."""
        stage = block.stage
        ranks = np.full((stage.d1, count), bar, np.uint64)
        sums = np.empty((stage.d1, block.scan_tables, stage.b2), np.float32)
        native.gather_sums(block.descriptor, y[block.rows], scale, sums, get_threads())
        step = max(count, _SCAN_CELLS // (stage.d1 * block.scan_tables))
        for start in range(0, stage.b1, step):
            stop = min(start + step, stage.b1)
            native.heavy_buckets(block.descriptor, sums, start, stop, ranks, get_threads())
        return ranks

    def decode_buckets(
        self, block: NodeBlock, y: Array, scale: float, floor: float, ranks: Array
    ) -> Decoded:
        stage = block.stage
        messages = np.zeros((*ranks.shape, stage.blocks * stage.symbols), np.uint8)
        decoded = np.zeros(ranks.shape, bool)
        step = _DECODE_CELLS // stage.d2
        for start in range(0, ranks.size, step):
            run = ranks, start, min(start + step, ranks.size), messages, decoded
            native.decode_buckets(
                block.descriptor, y[block.rows], scale, floor, *run, get_threads()
            )
        return collect(ranks, messages, decoded)

    def estimate(self, block: NodeBlock, y: Array, limbs: Host, bias: Host) -> Estimates:
        medians, votes = np.empty(len(limbs)), np.empty((len(limbs), 2), np.int32)
        step = _DECODE_CELLS // (block.stage.d1 * block.stage.d2)
        for start in range(0, len(limbs), step):
            part = slice(start, start + step)
            keys = limbs[part], bias[part], medians[part], votes[part]
            native.estimate(block.descriptor, y[block.rows], *keys, get_threads())
        return Estimates(medians, *votes.T)
