"""The kernels of word cells on the CPU: thin calls into `cuda_kernels/cpu/lean/words.cpp`."""

import os

import numpy as np

from ..._base.extension import native
from ..._base.threads import get_threads
from ..._base.types import Array, Host
from ..._columns.values import widened
from ..._core.backends.protocol import Entries, Stager, Staging, to_host
from ..._core.decode import Approximation
from ..._core.plan import Plan
from ..word_cells import WordBlock
from .block import KeyWords
from .kernels import evidence_table
from .peeler import HostWords

_STAGED_LOAD = 2  # entries for each cell, from which staging pays


#: Bytes of buffers for each row of a tile, by the lanes of the head; and for long keys.
_TILE_BYTES = {32: 92, 64: 92, 128: 132}
_STRING_TILE_BYTES = 300
_LARGEST_TILE = 2**15


def staging_for(blocks: tuple[WordBlock, ...], plan: Plan, key_bytes: int) -> Staging:
    """Sizes for `cuda_kernels/cpu/lean/stager.h`, within twice the sketch's memory and 1 MB.

    The tables have lanes of up to four bytes, and lanes of eight to empty those into. Beside
    float32 there is no room for both, so lanes have four bytes and are flushed before they fill.
    """
    if plan.dtype == "float32":
        lane_bytes, tables, most_mass = (4, 4), 4.2 * plan.rows, 2.0**32 - 1
    else:
        lane_bytes, tables, most_mass = (1, 4), 12.2 * plan.rows, 2.0**62
    spare = int(2 * plan.nbytes + 850_000 - tables)
    head = blocks[0].stage
    least_rows = _STAGED_LOAD * head.b2
    if len(blocks) == 1:
        tile = min(spare // _TILE_BYTES[head.lanes], _LARGEST_TILE)
        rows = max(tile, least_rows)
        inbox_bytes = arena = 0
    else:
        # The inbox allows keys half as long again as planned, and the arena has all that is left.
        row_bytes = _STRING_TILE_BYTES + 3 * key_bytes
        tile = max(128, min(spare * 2 // 3 // row_bytes, _LARGEST_TILE))
        rows = max(tile, least_rows)
        inbox_bytes = rows * (key_bytes * 3 // 2 + 2)
        arena = max(inbox_bytes, spare - tile * _STRING_TILE_BYTES - 16 * rows - inbox_bytes)

    def make() -> Stager:
        descriptors = [block.descriptor for block in blocks]
        salts = blocks[-1].first_salts[0]
        stager: Stager = native.Stager(descriptors, salts, tile, lane_bytes, arena, _settings()[1])
        return stager

    return Staging(make, rows, inbox_bytes, least_rows, most_mass)


def _settings() -> tuple[int, str]:
    return get_threads(), os.environ.get("GPU_SPARSE_SIMD", "")


def _staged_weights(block: WordBlock, y: Host, entries: Entries) -> tuple[Host, float] | None:
    """Whole weights and their unit, if the batch has those and is large enough to stage."""
    values, number = to_host(entries.values), int if y.dtype == np.int64 else float
    if len(entries.limbs) < _STAGED_LOAD * block.stage.b2:
        return None
    if len(values) == 1:
        return np.zeros(0, np.int64), number(values[0])
    return (values.astype(np.int64, copy=False), number(1)) if entries.whole else None


class CpuWords(HostWords):
    """Threaded, vectorised, and with the GIL released."""

    takes_integers = True

    def accumulate_strings(self, blocks: tuple[WordBlock, ...], y: Array, entries: Entries) -> int:
        if not (weights := _staged_weights(blocks[0], y, entries)):
            return super().accumulate_strings(blocks, y, entries)
        head, body = ((block.descriptor, y[block.rows]) for block in blocks)
        strings = blocks[1].first_salts[0], entries.limbs.offsets, entries.limbs.data
        native.stage_strings(*head, *body, *strings, *weights, *_settings())
        return 1

    def accumulate(self, blocks: tuple[WordBlock, ...], y: Array, entries: Entries) -> int:
        keys = blocks[0].descriptor, y[blocks[0].rows], to_host(entries.limbs)
        if weights := _staged_weights(blocks[0], y, entries):
            native.stage_words(*keys, *weights, *_settings())
            return 1
        values = widened(to_host(entries.values), y.dtype == np.int64)
        return int(native.add_words(*keys, values, entries.repeats, entries.grid, get_threads()))

    def read(self, block: KeyWords, y: Array, scale: float, floor: float) -> Host:
        count = block.stage.d2 * block.stage.b2
        keys, found = np.empty((count, -(-block.key_bits // 64)), np.uint64), np.empty(count, bool)
        native.read_words(block.descriptor, y[block.rows], scale, floor, keys, found, get_threads())
        return keys[found]

    def weigh(self, block: KeyWords, y: Array, limbs: Host, bias: Host) -> tuple[Host, Host]:
        outputs = np.empty(len(limbs)), np.empty((len(limbs), block.stage.d2, 2), np.int32)
        native.weigh_words(block.descriptor, y[block.rows], limbs, bias, *outputs, get_threads())
        return outputs

    def revalued(self, x: Approximation, bits: float, floor: float) -> Host:
        (block,), values = x.blocks, x.values.copy()
        rules = evidence_table(block.stage.lanes), float(bits), floor, x.whole
        native.revalue(
            block.descriptor, x.residual[block.rows], *rules, x.limbs, values, get_threads()
        )
        return values
