"""The kernels of two layers in NumPy: slow, readable, and the standard for the native ones."""

import numpy as np

from ...._base.types import Array
from ...._core.backends.reference import NumpyKernels, median
from ...._core.matrix.block import lane_signs
from ..block import NodeBlock
from .base import Decoded, NodeKernels, collect, split_ranks

_SCAN_ENTRIES = 2**20


class NumpyNodes(NumpyKernels, NodeKernels):
    """Every step as the paper states it."""

    def heavy_buckets(self, block: NodeBlock, y: Array, scale: float, count: int) -> Array:
        """Algorithm 1 on each repetition's signal of length B1, with I = [B1]."""
        tables, step = np.arange(block.scan_tables), max(count, _SCAN_ENTRIES // block.stage.d2)
        result = []
        for repetition, measured in enumerate(y[block.rows].reshape(block.shape)):
            sums = (measured[: len(tables), :, 0] * scale).astype(np.float32)
            best = np.zeros(0, np.uint64)
            for start in range(0, block.stage.b1, step):
                buckets = np.arange(start, min(start + step, block.stage.b1), dtype=np.uint32)
                cells, masks = (
                    a[:, : len(tables)] for a in block.second_layer(repetition, buckets)
                )
                medians = median(sums[tables, cells] * lane_signs(masks, 1)[..., 0])
                sizes = abs(medians).view(np.uint32).astype(np.uint64)
                ranks = sizes << 33 | (~buckets).astype(np.uint64) << 1 | (medians < 0)
                best = np.partition(np.concatenate([best, ranks]), -count)[-count:]
            result.append(best)
        return np.stack(result)

    def decode_buckets(
        self, block: NodeBlock, y: Array, scale: float, floor: float, ranks: Array
    ) -> Decoded:
        stage = block.stage
        messages = np.zeros((*ranks.shape, stage.blocks * stage.symbols), np.uint8)
        decoded = np.zeros(ranks.shape, bool)
        for repetition, measured in enumerate(y[block.rows].reshape(block.shape)):
            buckets, medians = split_ranks(ranks[repetition])
            heavy = np.flatnonzero(abs(medians) > np.float32(floor * scale))
            cells, masks = block.second_layer(repetition, buckets[heavy])
            lanes = (measured[np.arange(stage.d2), cells] * scale).astype(np.float32)
            lanes *= lane_signs(masks, stage.lanes)
            symbols, distances = block.cells.read(lanes, medians[heavy])
            found, ok = block.inner.decode_soft(
                symbols.reshape(-1, stage.length), distances.reshape(-1, stage.length)
            )
            messages[repetition, heavy] = found.reshape(-1, messages.shape[2])
            decoded[repetition, heavy] = ok.reshape(-1, stage.blocks).all(axis=1)
        return collect(ranks, messages, decoded)
