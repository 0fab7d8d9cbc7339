"""The launches of `cuda_kernels/lean/peel.cu`: `lean`'s x̂ stays on the device until it is final."""

import numpy as np
from numpy import float64 as f64
from numpy import uint64 as u64

from ..._base.types import Array, Host
from ..._core.backends.cuda_runtime import Runtime
from ..._core.backends.protocol import Survey, to_host
from .block import KeyWords
from .kernels import Peeled, Peeler, Rules, evidence_table, labels_of

_TOTALS = 10  # the kernels' nine, and the size of the k-th largest entry


class CudaPeeler(Peeler):
    """A step is a fixed run of launches, and one read of `_TOTALS` numbers."""

    def __init__(self, gpu: Runtime, block: KeyWords, y: Array, rules: Rules) -> None:
        self._gpu, self._xp, self._rules = gpu, gpu.xp, rules
        self._head, self._dtype = (gpu.descriptor(block), y[block.rows]), y.dtype
        self._surveyed, self._width = (block, y), -(-block.key_bits // 64)
        self._evidence = gpu.upload(evidence_table(block.stage.lanes))
        self._cells = block.stage.d2 * block.stage.b2
        self._known = 0  # keys in x̂
        self._round = 0
        self._kth = 0.0  # the size of the k-th largest of them
        self._keys, self._values, self._rounds = self._lists(0)
        self._sizes = self._values

    def _lists(self, count: int) -> tuple[Array, Array, Array]:
        """Room for x̂, and for a candidate from every cell."""
        xp, room = self._xp, count + self._cells
        keys = xp.empty((room, self._width), u64)
        return keys, xp.zeros(room, self._dtype), xp.empty(count, np.uint32)

    def _launch(self, kernel: str, threads: int, *arguments: object) -> None:
        self._gpu.launch(kernel, self._dtype, threads, *arguments)

    def step(self, scale: float | None, bits: float) -> Peeled:
        xp, rules, known = self._xp, self._rules, self._known
        totals, found = xp.zeros(_TOTALS, u64), xp.empty(self._cells, np.bool_)
        count = known if scale is None else known + self._cells
        if scale is not None:
            self._find(scale, found, totals)
        changes, lists = xp.empty(count, self._dtype), self._lists(count)
        self._round += 1
        now = self._keys, self._values, self._rounds, u64(known), u64(count), found
        bar = self._evidence, f64(bits), f64(rules.floor), np.bool_(rules.whole)
        outputs = np.uint32(self._round), changes, *lists, totals
        self._launch("peel.revalue_keys", count, *self._head, *now, *bar, *outputs)
        self._launch("words.add_words", count, *self._head, self._keys, changes, u64(1), u64(count))
        self._gpu.survey_into(totals, *self._surveyed, rules.floor)
        self._keys, self._values, self._rounds = lists
        self._sizes = abs(self._values[:count])
        self._sizes.sort()
        if 0 < rules.k <= count:
            totals.view(f64)[-1:] = self._sizes[count - rules.k :][:1]
        return self._read(totals)

    def _find(self, scale: float, found: Array, totals: Array) -> None:
        known, cells, floor = self._known, self._cells, f64(self._rules.floor)
        slots, mask = self._gpu.key_table(known + cells)
        seen = self._xp.zeros(len(slots), np.uint32)
        reading = f64(scale), floor, self._keys[known:], found
        self._launch("peel.read_words", cells, *self._head, *reading)
        keys = self._keys, np.int32(self._width)
        self._launch("peel.list_known", known, *keys, u64(known), slots, mask)
        sifting = u64(known), u64(cells), found, slots, seen, mask, totals
        self._launch("peel.sift_found", cells, *keys, *sifting)

    def _read(self, totals: Array) -> Peeled:
        numbers = to_host(totals)
        sizes = numbers.view(f64)
        empty, cells, candidates, new, _, self._known = numbers[3:9].tolist()
        self._kth = float(sizes[9])
        return Peeled(cells, candidates, new, float(sizes[7]), Survey(sizes[:3], empty))

    def __len__(self) -> int:
        return int(self._known)

    def kth_largest(self, k: int) -> float:
        return self._kth

    def beyond_top(self, k: int) -> float:
        return float(self._sizes[: max(0, len(self._sizes) - k)].sum(dtype=f64))

    def entries(self) -> tuple[Host, Host]:
        keys, values, rounds = (
            to_host(part[: self._known]) for part in (self._keys, self._values, self._rounds)
        )
        order = np.lexsort((labels_of(keys), rounds))
        return keys[order], values[order]
