"""The CUDA backend, and the launches of `cuda_kernels/common/input.cu` on users' device arrays.

All kernels are compiled for real and run under emulation in the tests, and have not been run on a
GPU. See docs/cuda.md.
"""

import abc
import math
from typing import Any

import numpy as np
from numpy import float64 as f64
from numpy import uint64 as u64

from ..._base.types import Array, Column, Host
from ..._columns.columns import is_device
from ..._columns.cutting import cut_evenly
from ..._columns.device_text import DeviceText
from ..._columns.values import Tally
from .cuda_runtime import Runtime
from .protocol import Backend, Estimates, Inspection, Kernels, to_host

ESTIMATES = 2**23  # of cells, in a scratch array
_TOTALS = 6


class CudaBackend(Runtime):
    """Launches kernels on CuPy's current stream."""

    def column(self, array: Array) -> tuple[Array, np.int32]:
        """A user's array as the arguments of a `Column`."""
        flat = self.xp.ascontiguousarray(self.borrow(array))
        return flat.view(np.uint8), np.int32(array.dtype.itemsize << 8 | ord(array.dtype.kind))

    def can_inspect(self, column: Column) -> bool:
        if isinstance(column, DeviceText):
            return bool(column.offsets.device.id == self.number)
        return is_device(column) and column.dtype.kind in "biuf"

    def inspect(
        self, batches: list[tuple[Column, Column]], limits: tuple[int, int], integral: bool
    ) -> list[Inspection]:
        totals = self.xp.zeros((len(batches), _TOTALS), u64)
        absent = totals.view(np.uint8), np.int32(0)
        for number, (keys, values) in enumerate(batches):
            count, strings = len(values if keys is None else keys), isinstance(keys, DeviceText)
            first = absent if keys is None else self.column(keys.offsets if strings else keys)
            second = absent if values is None else self.column(values)
            rules = np.bool_(strings), np.int64(limits[0]), u64(max(limits[1], 0))
            rest = np.bool_(integral), u64(count), totals[number]
            self.launch("input.check_batch", f64, count, *first, *rules, *second, *rest)
        found = []
        for row in to_host(totals):
            bad, fractions, _, inverted_least, longest, size = row.tolist()
            least = float((~row).view(f64)[3]) if inverted_least else math.inf
            summary = Tally(float(row.view(f64)[2]), least, not fractions)
            found.append(Inspection(not bad, summary, longest, size))
        return found

    def packed(
        self, columns: list[Column], places: list[tuple[int, int]], width: int
    ) -> Array | None:
        if not all(is_device(column) and column.dtype.kind in "iu" for column in columns):
            return None
        limbs, bad = self.xp.zeros((len(columns[0]), width), u64), self.xp.zeros(1, u64)
        for column, (shift, bits) in zip(columns, places, strict=True):
            part = (
                *self.column(column),
                np.int32(shift),
                np.int32(bits),
                u64(width),
                u64(len(limbs)),
            )
            self.launch("input.pack_part", f64, len(limbs), *part, limbs, bad)
        return None if to_host(bad)[0] else limbs

    def padded(self, keys: DeviceText, width: int) -> Array:
        limbs = self.xp.empty((len(keys), width), u64)
        strings = *self.column(keys.offsets), keys.data, np.bool_(keys.text), u64(width)
        self.launch("input.pad_strings", f64, limbs.size, *strings, u64(len(keys)), limbs)
        return limbs


class CudaKernels(Kernels):
    """What every family's kernels on a GPU share."""

    def __init__(self, backend: Backend) -> None:
        assert isinstance(backend, CudaBackend)
        self.backend, self.gpu, self.xp = backend, backend, backend.xp

    def _nonzero(self, keys: range, values: Array) -> tuple[Array, Array]:
        """The kernels skip zeros."""
        limbs = self.xp.arange(keys.start, keys.stop, dtype=np.int64).view(u64)[:, None]
        return limbs, self.gpu.take(values)


class CudaMedians(CudaKernels):
    """Where a key's estimate is the median of its cells'."""

    @abc.abstractmethod
    def cell_estimates(self, block: Any, y: Array, limbs: Host, *rest: Array) -> None:
        """Launch the kernel that ends with the bias, the count, the cells' estimates and votes."""

    def estimate(self, block: Any, y: Array, limbs: Host, bias: Host) -> Estimates:
        xp, width = self.xp, block.cells_per_key
        middles, votes = xp.empty((len(limbs), 2), f64), xp.zeros((len(limbs), 2), np.int32)
        for part in cut_evenly(len(limbs), max(1, ESTIMATES // width)):
            count, estimates = u64(len(limbs[part])), xp.empty((len(limbs[part]), width), f64)
            self.cell_estimates(
                block, y, limbs[part], self.gpu.take(bias[part]), count, estimates, votes[part]
            )
            rows = estimates, np.int32(width), count, middles[part]
            self.gpu.launch("estimate.candidate_medians", y.dtype, estimates.size, *rows)
        return Estimates(to_host(middles).sum(axis=1) / 2, *to_host(votes).T)
