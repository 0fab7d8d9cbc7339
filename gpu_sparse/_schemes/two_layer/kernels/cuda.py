"""The kernels of two layers on a GPU. Only decoded nodes and candidates cross to the host."""

import contextlib

import numpy as np
from numpy import float64 as f64
from numpy import int32 as i32
from numpy import uint32 as u32
from numpy import uint64 as u64

from ...._base.types import Array, Host
from ...._core.backends.cuda import CudaMedians
from ...._core.backends.protocol import Entries
from ..block import NodeBlock
from . import cuda_dense
from .base import Decoded, NodeKernels, collect

WORK_ITEMS = 2**23  # 8-byte entries in a scratch array of ranks


class CudaNodes(CudaMedians, NodeKernels):
    """They have run under emulation, and never on a GPU."""

    def dense_batch(self, blocks: tuple[NodeBlock, ...]) -> int:
        return cuda_dense.batch_size(self.gpu, blocks)

    def _encode(self, block: NodeBlock, limbs: Array) -> tuple[Array, Array]:
        count, stage = len(limbs), block.stage
        places = self.xp.empty((count, stage.d1), u32)
        codewords = self.xp.empty((count, stage.d1, -(-stage.d2 // 8)), u64)
        arguments = self.gpu.descriptor(block), self.gpu.take(limbs), u64(count), places, codewords
        self.gpu.launch("encode.encode_nodes", f64, places.size, *arguments)
        return places, codewords

    def nodes(self, block: NodeBlock, limbs: Array) -> tuple[Array, Array, Array]:
        places, codewords = self._encode(block, limbs)
        symbols = codewords.view(np.uint8)[..., : block.stage.d2]
        return places & u32(0x7FFFFFFF), places >= u32(0x80000000), symbols

    def accumulate(self, blocks: tuple[NodeBlock, ...], y: Array, entries: Entries) -> int:
        # Every allocation comes before the first change to y.
        gpu, descriptors = self.gpu, [self.gpu.descriptor(block) for block in blocks]
        limbs, values, *_ = gpu.combined(entries)
        count, stride = len(limbs), u64(len(values) > 1)
        if not entries.repeats and count >= cuda_dense.least_keys(blocks):
            with contextlib.suppress(MemoryError):  # the kernel below needs no more memory
                rows = y[blocks[0].rows]
                self.xp.add(rows, cuda_dense.sums_of(gpu, blocks[0], limbs, values), out=rows)
                return 3  # into a partial sum, into the block's sums, and into y
        for block, descriptor in zip(blocks, descriptors, strict=True):
            arguments = descriptor, y[block.rows], limbs, values, stride, u64(count)
            gpu.launch("accumulate.accumulate", y.dtype, count * block.stage.d1, *arguments)
        return 1

    def heavy_buckets(self, block: NodeBlock, y: Array, scale: float, count: int) -> Array:
        gpu, stage, descriptor = self.gpu, block.stage, self.gpu.descriptor(block)
        sums = self.xp.empty(stage.d1 * block.scan_tables * stage.b2, np.float32)
        arguments = descriptor, y[block.rows], f64(scale), sums
        gpu.launch("decode.gather_sums", y.dtype, len(sums), *arguments)
        # A row holds the heaviest ranks so far, then those of the next run of buckets.
        step = min(stage.b1, max(count, WORK_ITEMS // stage.d1))
        ranks = self.xp.zeros((stage.d1, count + step), u64)
        for start in range(0, stage.b1, step):
            size = min(step, stage.b1 - start)
            run = descriptor, sums, u32(start), u64(size), ranks, u64(count + step), u64(count)
            gpu.launch("medians.bucket_medians", f64, stage.d1 * size, *run)
            heavy = self._select(ranks, count + size, count)
            ranks[:, :count] = heavy
        return heavy

    def _select(self, ranks: Array, count: int, keep: int) -> Array:
        """The `keep` largest of the first `count` in each row."""
        xp, launch, rows = self.xp, self.gpu.launch, len(ranks)
        bars, wanted = xp.zeros(rows, u64), xp.full(rows, keep, u32)
        histograms, taken = xp.zeros((rows, 256), u32), xp.zeros(rows, u32)
        heavy = xp.empty((rows, keep), u64)
        source = ranks, i32(rows), u64(ranks.shape[1]), u64(count)
        for shift in map(i32, range(56, -8, -8)):
            launch("select.count_bytes", f64, rows * count, *source, shift, bars, histograms)
            launch("select.choose_bytes", f64, rows, i32(rows), shift, histograms, bars, wanted)
        launch("select.take_heavy", f64, rows * count, *source, bars, taken, heavy, u64(keep))
        return heavy

    def decode_buckets(
        self, block: NodeBlock, y: Array, scale: float, floor: float, ranks: Array
    ) -> Decoded:
        messages = self.xp.empty((*ranks.shape, block.stage.blocks * block.stage.symbols), np.uint8)
        decoded = self.xp.empty(ranks.shape, np.bool_)
        cells = self.gpu.descriptor(block), y[block.rows], f64(scale), f64(floor)
        buckets = ranks, u64(ranks.shape[1]), messages, decoded
        self.gpu.launch("decode.decode_buckets", y.dtype, ranks.size, *cells, *buckets)
        return collect(ranks, messages, decoded)

    def cell_estimates(self, block: NodeBlock, y: Array, limbs: Host, *rest: Array) -> None:
        places, codewords = self._encode(block, limbs)
        nodes = self.gpu.descriptor(block), y[block.rows], places, codewords
        self.gpu.launch("estimate.cell_estimates", y.dtype, places.size, *nodes, *rest)
