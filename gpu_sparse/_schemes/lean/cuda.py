"""The kernels of word cells on a GPU. They have run under emulation, and never on one."""

from collections.abc import Callable

import numpy as np
from numpy import float64 as f64
from numpy import uint64 as u64
from numpy.typing import DTypeLike

from ..._base.types import Array, Host
from ..._columns.columns import is_device
from ..._columns.cutting import cut_evenly
from ..._columns.device_text import DeviceText
from ..._core.backends.cuda import CudaKernels
from ..._core.backends.device_columns import DeviceColumns
from ..._core.backends.protocol import Entries, to_host
from ..word_cells import WordBlock
from . import dealing
from .block import KeyWords
from .cuda_peeler import CudaPeeler
from .dealing import CountedBatch, Dealer
from .kernels import Peeler, Rules, WordKernels


class CudaWords(CudaKernels, WordKernels):
    """The launches of `cuda_kernels/lean/words.cu`, and the choice between those and dealing."""

    def accumulate(self, blocks: tuple[WordBlock, ...], y: Array, entries: Entries) -> int:
        return self._add_split(blocks, y, [entries])

    def _add_split(self, blocks: tuple[WordBlock, ...], y: Array, parts: list[Entries]) -> int:
        # Every allocation comes before the first change to y.
        steps = [self._prepared(*each, y) for each in zip(blocks, parts, strict=True)]
        return max(step() for step in steps)

    def _prepared(self, block: WordBlock, entries: Entries, y: Array) -> Callable[[], int]:
        """A step that adds entries to a block of y, and says how often it rounds."""
        gpu, count, rows = self.gpu, len(entries.limbs), y[block.rows]
        if isinstance(entries.limbs, CountedBatch):  # it has its weights, and `values` is a sign
            return self._dealt(block, [entries.limbs], rows, int(entries.values[0]), entries.grid)
        if entries.whole and count >= dealing.least_keys(block):
            return self._dealt(block, self._counted(block, entries, y), rows, 1, entries.grid)
        limbs, values, *_ = gpu.combined(entries)
        batch = gpu.descriptor(block), rows, limbs, values, u64(len(values) > 1), u64(count)

        def by_atomics() -> int:
            gpu.launch("words.add_words", y.dtype, count, *batch)
            return 1

        return by_atomics

    def dealer(self, block: WordBlock, dtype: DTypeLike) -> Dealer:
        """One for measurements of this type. Float32's get their sums in int64."""
        return Dealer(self.gpu, block, np.dtype(f64 if np.dtype(dtype) == f64 else np.int64))

    def _counted(self, block: WordBlock, entries: Entries, y: Array) -> list[CountedBatch]:
        """Encoded entries in batches to deal. It waits only for weights that the host never saw."""
        values, dealer = entries.values, self.dealer(block, y.dtype)
        is_shared = len(values) == 1
        weights = to_host(values)[0] if is_shared else self.gpu.take(values)
        columns = DeviceColumns.of_limbs(self.gpu.take(entries.limbs), weights)
        batches = [columns[rows] for rows in cut_evenly(len(columns), dealing.MOST_KEYS)]
        if is_device(values) and not is_shared:
            return [batch for batch, _ in dealer.reviewed(batches)]
        largest = float(abs(weights if is_shared else values).max())
        counts, _ = dealer.count(batches)
        return [CountedBatch(*each, largest) for each in zip(batches, counts, strict=True)]

    def _dealt(
        self, block: WordBlock, batches: list[CountedBatch], rows: Array, sign: int, grid: float
    ) -> Callable[[], int]:
        """A step that deals batches. Sums go straight to float64 only where no atomic can round."""
        is_exact = not grid and all(batch.digits == 1 for batch in batches)
        is_direct = rows.dtype == np.int64 or (rows.dtype == f64 and is_exact)
        sums = rows if is_direct else self.gpu.zeros(len(rows), np.int64)
        add = self.dealer(block, sums.dtype).prepared(batches, sums, sign)

        def by_dealing() -> int:
            add()
            if not is_direct:
                self.xp.add(rows, sums, out=rows)
            return 2

        return by_dealing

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
