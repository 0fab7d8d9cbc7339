"""The kernels of word cells on a GPU. They have run under emulation, and never on one."""

from collections.abc import Callable

import numpy as np
from numpy import float64 as f64
from numpy import uint64 as u64

from ..._base.types import Array, Host
from ..._columns.device_text import DeviceText
from ..._core.backends.cuda import CudaKernels
from ..._core.backends.protocol import Entries, to_host
from ..._core.backends.sources import THREADS
from ..word_cells import WordBlock
from .block import KeyWords
from .cuda_peeler import CudaPeeler
from .kernels import Peeler, Rules, WordKernels

SLICE_LANES = 12288  # as in slices.cu
#: A block's keys for each cell of a table, which repay writing its slice out.
KEYS_A_CELL = 16
#: The most slices of a table for each lane of a cell. Each slice reads every key again.
SLICES_A_LANE = 2
_RESIDENT = 2  # blocks whose slices a processor holds at once


class CudaWords(CudaKernels, WordKernels):
    """The launches of `cuda_kernels/lean/words.cu` and `slices.cu`."""

    def accumulate(self, blocks: tuple[WordBlock, ...], y: Array, entries: Entries) -> int:
        return self._add_split(blocks, y, [entries])

    def _add_split(self, blocks: tuple[WordBlock, ...], y: Array, parts: list[Entries]) -> int:
        # Every allocation comes before the first change to y.
        steps = [self._prepared(*each, y) for each in zip(blocks, parts, strict=True)]
        return max(step() for step in steps)

    def _prepared(self, block: WordBlock, entries: Entries, y: Array) -> Callable[[], int]:
        """A step that adds entries to a block of y, and says how often it rounds."""
        gpu, count, stage, rows = self.gpu, len(entries.limbs), block.stage, y[block.rows]
        descriptor, slices = gpu.descriptor(block), -(-stage.b2 // (SLICE_LANES // stage.lanes))
        shares = (
            count
            // (KEYS_A_CELL * stage.b2)
            * (slices <= SLICES_A_LANE * stage.lanes // entries.limbs.shape[1])
        )
        sliced = entries.whole and shares > 0
        limbs, values, *_ = map(gpu.take, entries[:2]) if sliced else gpu.combined(entries)
        batch = limbs, values, u64(len(values) > 1), u64(count)
        totals = gpu.zeros(len(rows), np.int64) if sliced and y.dtype != np.int64 else rows

        def directly() -> int:
            gpu.launch("words.add_words", y.dtype, count, descriptor, rows, *batch)
            return 1

        def in_slices() -> int:
            used = min(shares, max(1, _RESIDENT * gpu.processors // (stage.d2 * slices)))
            threads = used * stage.d2 * slices * THREADS
            gpu.launch(
                "slices.add_slices",
                values.dtype,
                threads,
                descriptor,
                totals,
                *batch,
                np.uint32(used),
            )
            if totals is not rows:
                self.xp.add(rows, totals, out=rows)
            return 2

        return in_slices if sliced else directly

    def accumulate_strings(self, blocks: tuple[WordBlock, ...], y: Array, entries: Entries) -> int:
        """Strings on the device leave gaps among their chunks, which get no value."""
        keys, values, body = entries.limbs, entries.values, blocks[1]
        if not isinstance(keys, DeviceText):
            return super().accumulate_strings(blocks, y, entries)
        gpu, xp, count, places = self.gpu, self.xp, len(keys), keys.size // 8 + len(keys)
        prints, chunks = xp.empty((count, 1), u64), xp.zeros((places, 2), u64)
        owners, values = xp.zeros(places, np.uint32), gpu.take(values)
        strings = gpu.upload(body.first_salts[0]), *gpu.column(keys.offsets), keys.data, u64(count)
        gpu.launch("input.spell_strings", f64, count, *strings, prints, chunks, owners)
        by_owner = xp.concatenate([xp.zeros(1, values.dtype), xp.broadcast_to(values, (count,))])
        head, more = entries._replace(limbs=prints, values=values), by_owner[owners]
        return self._add_split(blocks, y, [head, entries._replace(limbs=chunks, values=more)])

    def peeler(self, block: KeyWords, y: Array, rules: Rules) -> Peeler:
        return CudaPeeler(self.gpu, block, y, rules)

    def weigh(self, block: KeyWords, y: Array, limbs: Host, bias: Host) -> tuple[Host, Host]:
        gpu, count = self.gpu, len(limbs)
        outputs = self.xp.empty(count, f64), self.xp.empty((count, block.stage.d2, 2), np.int32)
        keys = gpu.descriptor(block), y[block.rows], gpu.take(limbs), gpu.take(bias), u64(count)
        gpu.launch("words.weigh_words", y.dtype, count, *keys, *outputs)
        return to_host(outputs[0]), to_host(outputs[1])
