"""The kernels of `lean` on a GPU. They have run under emulation, and never on one."""

from typing import Any

import numpy as np
from numpy import float64 as f64
from numpy import uint64 as u64

from .._matrix import Block, KeyWords
from .._support.device_text import DeviceText
from .._support.types import Array, Host
from . import cuda_input
from .cuda_peeler import CudaPeeler
from .cuda_runtime import Runtime
from .protocol import Entries, Peeler, PeelingRules, Survey, WordKernels, to_host


class CudaWords(WordKernels):
    """Cells that hold a whole word, on one GPU."""

    def __init__(self, gpu: Runtime) -> None:
        self._gpu, self._xp = gpu, gpu.cupy

    def accumulate(
        self,
        blocks: tuple[Block, ...],
        y: Array,
        words: Array,
        values: Array,
        repeats: bool,
        grid: float = 0.0,
    ) -> int:
        (block,), gpu, count = blocks, self._gpu, len(words)
        words, values = gpu.take(words), gpu.take(values)
        if repeats and count > 1:
            values = gpu.combine(words, values, grid)
        batch = words, values, u64(len(values) > 1), u64(count)
        gpu.launch("words.add_words", y.dtype, count, gpu.descriptor(block), y[block.rows], *batch)
        return 1

    def accumulate_strings(
        self, blocks: tuple[Block, ...], y: Array, keys: Any, values: Array, grid: float
    ) -> int:
        if not isinstance(keys, DeviceText):
            return super().accumulate_strings(blocks, y, keys, values, grid)
        head, body = cuda_input.spelled(self._gpu, blocks[1], keys, values)
        return self._head_and_body(blocks, y, head, body, grid)

    def _head_and_body(
        self, blocks: tuple[Block, ...], y: Array, head: Entries, body: Entries, grid: float
    ) -> int:
        # Every allocation comes before the first change to y.
        gpu, ready = self._gpu, []
        for block, (words, values) in zip(blocks, (head, body), strict=True):
            words, values = gpu.take(words), gpu.take(values)
            ready.append((words, gpu.combine(words, values, grid) if len(words) else values))
            gpu.descriptor(block)
        for block, entries in zip(blocks, ready, strict=True):
            self.accumulate((block,), y, *entries, repeats=False)
        return 1

    def peeler(self, block: KeyWords, y: Array, rules: PeelingRules) -> Peeler:
        return CudaPeeler(self._gpu, block, y, rules)

    def survey(self, block: Block, y: Array, floor: float) -> Survey:
        totals = self._xp.zeros(block.stage.d2 + 1, u64)
        arguments = self._gpu.descriptor(block), y[block.rows], f64(floor), totals
        self._gpu.launch("peel.survey_words", y.dtype, block.stage.b2, *arguments)
        found = to_host(totals)
        return Survey(found[:-1].view(f64), int(found[-1]))

    def read(self, block: KeyWords, y: Array, scale: float, floor: float) -> Host:
        count = block.stage.d2 * block.stage.b2
        keys, found = self._xp.empty(count, u64), self._xp.empty(count, np.bool_)
        arguments = self._gpu.descriptor(block), y[block.rows], f64(scale), f64(floor), keys, found
        self._gpu.launch("peel.read_words", y.dtype, count, *arguments)
        return to_host(keys[found])[:, None]

    def weigh(self, block: Block, y: Array, words: Host, bias: Host) -> tuple[Host, Host]:
        gpu, count = self._gpu, len(words)
        values, votes = (
            self._xp.empty(count, f64),
            self._xp.empty((count, block.stage.d2, 2), np.int32),
        )
        keys = gpu.take(words), gpu.take(bias), u64(count)
        gpu.launch(
            "words.weigh_words",
            y.dtype,
            count,
            gpu.descriptor(block),
            y[block.rows],
            *keys,
            values,
            votes,
        )
        return to_host(values), to_host(votes)
