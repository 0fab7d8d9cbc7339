"""The kernels of word cells on the CPU: thin calls into `cuda_kernels/cpu/words.cpp`."""

import os
from typing import Any

import numpy as np

from .._backends.protocol import Entries, to_host
from .._decode import Approximation
from .._support.extension import native
from .._support.threads import get_threads
from .._support.types import Array, Host
from .block import KeyWords, WordBlock
from .kernels import evidence_table
from .peeler import HostWords


def _settings() -> tuple[int, str]:
    return get_threads(), os.environ.get("GPU_SPARSE_SIMD", "")


def _peeling(x: Approximation, bits: float) -> tuple[Any, ...]:
    (block,), table = x.blocks, evidence_table(x.blocks[0].stage.lanes)
    return block.descriptor, x.residual[block.rows], table, float(bits), x.limbs


class CpuWords(HostWords):
    """Threaded, vectorised, and with the GIL released."""

    counting_batches = 4  # they need no scratch memory, and each call sets up its staging tables

    def accumulate_strings(
        self, blocks: tuple[WordBlock, ...], y: Array, keys: Any, values: Array, grid: float
    ) -> int:
        head, body = ((block.descriptor, y[block.rows]) for block in blocks)
        strings = blocks[1].first_salts[0], keys.offsets, keys.data
        if len(values) == 1 and native.add_text(*head, *body, *strings, values, *_settings()):
            return 1
        return super().accumulate_strings(blocks, y, keys, values, grid)

    def accumulate(self, blocks: tuple[WordBlock, ...], y: Array, entries: Entries) -> int:
        (block,), batch = blocks, (to_host(entries.limbs), to_host(entries.values), *entries[2:])
        return int(native.add_words(block.descriptor, y[block.rows], *batch, *_settings()))

    def read(self, block: KeyWords, y: Array, scale: float, floor: float) -> Host:
        count = block.stage.d2 * block.stage.b2
        keys, found = np.empty(count, np.uint64), np.empty(count, bool)
        native.read_words(block.descriptor, y[block.rows], scale, floor, keys, found, get_threads())
        return keys[found][:, None]

    def weigh(self, block: KeyWords, y: Array, limbs: Host, bias: Host) -> tuple[Host, Host]:
        outputs = np.empty(len(limbs)), np.empty((len(limbs), block.stage.d2, 2), np.int32)
        native.weigh_words(block.descriptor, y[block.rows], limbs, bias, *outputs, get_threads())
        return outputs

    def amounts(self, x: Approximation, known: int, bits: float) -> Host:
        amounts = np.empty_like(x.values)
        native.amounts(*_peeling(x, bits), known, x.whole, amounts, get_threads())
        return amounts

    def holds(self, x: Approximation, bits: float, floor: float) -> Host:
        holds = np.empty(len(x), bool)
        native.holds(*_peeling(x, bits), x.values, floor, holds, get_threads())
        return holds
