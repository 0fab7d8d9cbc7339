"""The CUDA backend. y stays on the device; only decoded nodes and candidates cross to the host.

These kernels are compiled for real and run under emulation in the tests, and have not been run on
a GPU. See docs/gpu.md.
"""

import contextlib
from typing import Any

import numpy as np
from numpy import float64 as f64
from numpy import int32 as i32
from numpy import uint32 as u32
from numpy import uint64 as u64

from .._matrix import Block
from .._support.columns import is_device
from .._support.device_text import DeviceText
from .._support.types import Array, Host
from . import cuda_dense, cuda_input
from .cuda_runtime import Runtime
from .cuda_words import CudaWords
from .protocol import Backend, Decoded, Entries, Estimates, Inspection, Survey, collect, to_host

WORK_ITEMS = 2**23  # 8-byte entries in a scratch array of ranks or of estimates


class CudaBackend(Backend):
    """Launches the kernels of `cuda_kernels/` on CuPy's current stream."""

    batch_cells = 2**30
    batch_words = 2**24

    def __init__(self, number: int) -> None:
        self._gpu = Runtime(number)
        self.device, self.xp = f"cuda:{number}", self._gpu.cupy
        self.words = CudaWords(self._gpu)

    def session(self) -> contextlib.AbstractContextManager[object]:
        return self._gpu.session()

    def zeros(self, count: int, dtype: Any) -> Array:
        return self.xp.zeros(count, dtype)

    def copy(self, array: Array, dtype: Any) -> Array:
        ours = self.take(array)
        return ours.astype(dtype, copy=ours is array)

    def take(self, array: Array) -> Array:
        return self._gpu.take(array)

    def borrow(self, array: Array) -> Array:
        self._gpu.hold(array)
        return self.take(array)

    def keep(self, array: Array) -> None:
        self._gpu.keep(array)

    def can_inspect(self, column: Any) -> bool:
        if isinstance(column, DeviceText):
            return bool(column.offsets.device.id == self._gpu.number)
        return is_device(column) and column.dtype.kind in "biuf"

    def inspect(
        self, batches: list[tuple[Any, Any]], limits: tuple[int, int], integral: bool
    ) -> list[Inspection]:
        return cuda_input.inspect(self._gpu, batches, limits, integral)

    def padded(self, keys: DeviceText, width: int) -> Array:
        return cuda_input.padded(self._gpu, keys, width)

    def dense_batch(self, blocks: tuple[Block, ...]) -> int:
        return cuda_dense.batch_size(self._gpu, blocks)

    def _nonzero(self, keys: range, values: Array) -> Entries:
        """The kernels skip zeros."""
        words = self.xp.arange(keys.start, keys.stop, dtype=np.int64).view(u64)[:, None]
        return words, self.take(values)

    def sparse(self) -> Any:
        import cupyx.scipy.sparse

        return cupyx.scipy.sparse

    def _encode(self, block: Block, words: Array) -> tuple[Array, Array]:
        count, stage = len(words), block.stage
        places = self.xp.empty((count, stage.d1), u32)
        codewords = self.xp.empty((count, stage.d1, -(-stage.d2 // 8)), u64)
        arguments = self._gpu.descriptor(block), self.take(words), u64(count), places, codewords
        self._gpu.launch("encode.encode_nodes", f64, places.size, *arguments)
        return places, codewords

    def nodes(self, block: Block, words: Array) -> tuple[Array, Array, Array]:
        places, codewords = self._encode(block, words)
        symbols = codewords.view(np.uint8)[..., : block.stage.d2]
        return places & u32(0x7FFFFFFF), places >= u32(0x80000000), symbols

    def accumulate(
        self,
        blocks: tuple[Block, ...],
        y: Array,
        words: Array,
        values: Array,
        repeats: bool,
        grid: float = 0.0,
    ) -> int:
        # Every allocation comes before the first change to y.
        gpu, count, stride = self._gpu, len(words), u64(len(values) > 1)
        words, values = self.take(words), self.take(values)
        descriptors = [gpu.descriptor(block) for block in blocks]
        if repeats and count > 1:
            values, stride = gpu.combine(words, values, grid), u64(1)
        if not repeats and count >= cuda_dense.least_keys(blocks):
            with contextlib.suppress(MemoryError):  # the kernel below needs no more memory
                rows = y[blocks[0].rows]
                self.xp.add(rows, cuda_dense.sums_of(gpu, blocks[0], words, values), out=rows)
                return 3  # into a partial sum, into the block's sums, and into y
        for block, descriptor in zip(blocks, descriptors, strict=True):
            arguments = descriptor, y[block.rows], words, values, stride, u64(count)
            gpu.launch("accumulate.accumulate", y.dtype, count * block.stage.d1, *arguments)
        return 1

    def survey(self, block: Block, y: Array, floor: float) -> Survey:
        stage = block.stage
        totals = self.xp.zeros(stage.d1 * stage.d2 + 1, u64)
        arguments = self._gpu.descriptor(block), y[block.rows], f64(floor), totals
        self._gpu.launch("decode.survey_cells", y.dtype, stage.rows // stage.lanes, *arguments)
        found = to_host(totals)
        return Survey(found[:-1].view(f64), int(found[-1]))

    def heavy_buckets(self, block: Block, y: Array, scale: float, count: int) -> Array:
        gpu, stage, descriptor = self._gpu, block.stage, self._gpu.descriptor(block)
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
        xp, launch, rows = self.xp, self._gpu.launch, len(ranks)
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
        self, block: Block, y: Array, scale: float, floor: float, ranks: Array
    ) -> Decoded:
        messages = self.xp.empty((*ranks.shape, block.stage.blocks * block.stage.symbols), np.uint8)
        decoded = self.xp.empty(ranks.shape, np.bool_)
        cells = self._gpu.descriptor(block), y[block.rows], f64(scale), f64(floor)
        buckets = ranks, u64(ranks.shape[1]), messages, decoded
        self._gpu.launch("decode.decode_buckets", y.dtype, ranks.size, *cells, *buckets)
        return collect(ranks, messages, decoded)

    def estimate(self, block: Block, y: Array, words: Host, bias: Host) -> Estimates:
        xp, gpu, width = self.xp, self._gpu, block.stage.d1 * block.stage.d2
        middles, votes = xp.empty((len(words), 2), f64), xp.zeros((len(words), 2), i32)
        step = max(1, WORK_ITEMS // width)
        for start in range(0, len(words), step):
            part = slice(start, start + step)
            places, codewords = self._encode(block, words[part])
            count, estimates = u64(len(places)), xp.empty((len(places), width), f64)
            nodes = gpu.descriptor(block), y[block.rows], places, codewords, self.take(bias[part])
            outputs = count, estimates, votes[part]
            gpu.launch("estimate.cell_estimates", y.dtype, places.size, *nodes, *outputs)
            rows = estimates, i32(width), count, middles[part]
            gpu.launch("estimate.candidate_medians", y.dtype, estimates.size, *rows)
        return Estimates(to_host(middles).sum(axis=1) / 2, *to_host(votes).T)
