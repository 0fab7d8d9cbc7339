"""The CPU backend: thin calls into the extension built from `cuda_kernels/cpu/`."""

import os
from typing import Any

import numpy as np

from .._keys.ragged import Ragged
from .._matrix import Block, KeyWords
from .._matrix.descriptor import descriptor
from .._matrix.nodes import DirectNodes
from .._support.extension import native
from .._support.threads import get_threads
from .._support.types import Array, Host
from .protocol import Backend, Decoded, Estimates, Survey, WordKernels, collect, to_host

_SCAN_CELLS = 2**28  # cell look-ups in one call, between chances for Ctrl-C
_DECODE_CELLS = 2**23


def _simd() -> str:
    return os.environ.get("GPU_SPARSE_SIMD", "")


class CpuWords(WordKernels):
    """The entry points of `cuda_kernels/cpu/words.cpp`."""

    counting_batches = 4  # they need no scratch memory, and each call sets up its staging tables

    def accumulate_strings(
        self, blocks: tuple[Block, ...], y: Array, keys: Any, values: Array, grid: float
    ) -> int:
        if isinstance(keys, Ragged) and len(values) == 1:
            head, body = ((descriptor(block), y[block.rows]) for block in blocks)
            strings = blocks[1].first_salts[0], keys.offsets, keys.data
            if native.add_text(*head, *body, *strings, values, get_threads(), _simd()):
                return 1
        return super().accumulate_strings(blocks, y, keys, values, grid)

    def accumulate(
        self,
        blocks: tuple[Block, ...],
        y: Array,
        words: Array,
        values: Array,
        repeats: bool,
        grid: float = 0.0,
    ) -> int:
        (block,), simd = blocks, _simd()
        batch = to_host(words), to_host(values), repeats, grid
        return int(native.add_words(descriptor(block), y[block.rows], *batch, get_threads(), simd))

    def survey(self, block: Block, y: Array, floor: float) -> Survey:
        peaks = np.empty(block.stage.d2)
        empty = native.survey_words(descriptor(block), y[block.rows], floor, peaks, get_threads())
        return Survey(peaks, empty)

    def read(self, block: KeyWords, y: Array, scale: float, floor: float) -> Host:
        count = block.stage.d2 * block.stage.b2
        keys, found = np.empty(count, np.uint64), np.empty(count, bool)
        native.read_words(
            descriptor(block), y[block.rows], scale, floor, keys, found, get_threads()
        )
        return keys[found][:, None]

    def weigh(self, block: Block, y: Array, words: Host, bias: Host) -> tuple[Host, Host]:
        values, votes = np.empty(len(words)), np.empty((len(words), block.stage.d2, 2), np.int32)
        native.weigh_words(
            descriptor(block), y[block.rows], words, bias, values, votes, get_threads()
        )
        return values, votes


class CpuBackend(Backend):
    """Threaded, vectorised, and with the GIL released."""

    device = "cpu"
    batch_cells = 2**27
    words = CpuWords()

    def accumulate(
        self,
        blocks: tuple[Block, ...],
        y: Array,
        words: Array,
        values: Array,
        repeats: bool,
        grid: float = 0.0,
    ) -> int:
        stages = [(descriptor(block), block.rows.start) for block in blocks]
        batch = to_host(words), to_host(values), repeats, grid
        return int(native.accumulate(stages, y, *batch, get_threads()))

    def accumulate_range(
        self, blocks: tuple[Block, ...], y: Array, keys: range, values: Array
    ) -> int:
        block, sample = blocks[0], values[::61]
        sums = len(blocks) == 1 and isinstance(block, DirectNodes) and block.stage.lanes == 1
        if not sums or 4 * np.count_nonzero(sample) < len(sample):
            return super().accumulate_range(blocks, y, keys, values)
        native.add_dense(descriptor(block), y, keys.start, values, get_threads())
        return 2  # a key goes into its segment's sums, and those into y

    def places(self, block: Block, words: Host) -> tuple[Host, Host]:
        places = np.empty((len(words), block.stage.d1), np.uint32)
        native.places(descriptor(block), np.ascontiguousarray(words), places, get_threads())
        return places & np.uint32(0x7FFFFFFF), places >= np.uint32(0x80000000)

    def survey(self, block: Block, y: Array, floor: float) -> Survey:
        peaks = np.empty(block.stage.d1 * block.stage.d2)
        empty = native.survey(descriptor(block), y[block.rows], floor, peaks, get_threads())
        return Survey(peaks, empty)

    def heavy_buckets(self, block: Block, y: Array, scale: float, count: int) -> Array:
        return self._heavier(block, y, scale, count, 0)

    def heavy_buckets_near(
        self, block: Block, y: Array, scale: float, count: int, guess: float
    ) -> Array:
        bar = int(np.float32(guess * scale).view(np.uint32)) << 33
        ranks = self._heavier(block, y, scale, count, bar)
        return self._heavier(block, y, scale, count, 0) if bar and ranks.min() == bar else ranks

    def _heavier(self, block: Block, y: Array, scale: float, count: int, bar: int) -> Array:
        """The largest ranks above `bar`, and `bar` itself in any places that are left."""
        stage = block.stage
        ranks = np.full((stage.d1, count), bar, np.uint64)
        sums = np.empty((stage.d1, block.scan_tables, stage.b2), np.float32)
        native.gather_sums(descriptor(block), y[block.rows], scale, sums, get_threads())
        step = max(count, _SCAN_CELLS // (stage.d1 * block.scan_tables))
        for start in range(0, stage.b1, step):
            stop = min(start + step, stage.b1)
            native.heavy_buckets(descriptor(block), sums, start, stop, ranks, get_threads())
        return ranks

    def decode_buckets(
        self, block: Block, y: Array, scale: float, floor: float, ranks: Array
    ) -> Decoded:
        stage = block.stage
        messages = np.zeros((*ranks.shape, stage.blocks * stage.symbols), np.uint8)
        decoded = np.zeros(ranks.shape, bool)
        step = _DECODE_CELLS // stage.d2
        for start in range(0, ranks.size, step):
            stop = min(start + step, ranks.size)
            native.decode_buckets(
                descriptor(block),
                y[block.rows],
                scale,
                floor,
                ranks,
                start,
                stop,
                messages,
                decoded,
                get_threads(),
            )
        return collect(ranks, messages, decoded)

    def estimate(self, block: Block, y: Array, words: Host, bias: Host) -> Estimates:
        medians, votes = np.empty(len(words)), np.empty((len(words), 2), np.int32)
        step = _DECODE_CELLS // (block.stage.d1 * block.stage.d2)
        for start in range(0, len(words), step):
            part = slice(start, start + step)
            native.estimate(
                descriptor(block),
                y[block.rows],
                words[part],
                bias[part],
                medians[part],
                votes[part],
                get_threads(),
            )
        return Estimates(medians, *votes.T)
