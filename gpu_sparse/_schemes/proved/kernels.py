"""The kernels of `CipherWords`, in NumPy, on the CPU and on a GPU."""

import abc

import numpy as np
from numpy import float64 as f64
from numpy import uint64 as u64

from ..._base.extension import native
from ..._base.threads import get_threads
from ..._base.types import Array, Host
from ..._columns.cutting import cut_evenly
from ..._core.backends.cuda import CudaMedians
from ..._core.backends.protocol import Entries, Estimates, Kernels, to_host
from ..._core.backends.reference import NumpyKernels
from .block import CipherWords

_CELLS_A_CALL = 2**24  # between chances for Ctrl-C


class CipherKernels(Kernels):
    """A key's estimate is the median over its cells."""

    @abc.abstractmethod
    def read(self, block: CipherWords, y: Array, floor: float) -> tuple[Array, Array]:
        """`block.read`, in this backend's arrays."""

    def read_twice(self, block: CipherWords, y: Array, floor: float) -> Host:
        """The limbs of the keys that at least two cells decode to, in rising order."""
        keys, found = self.read(block, y, floor)
        keys = keys[found]
        keys.sort()
        return np.unique(to_host(keys[1:][keys[1:] == keys[:-1]]))[:, None]

    def trial(
        self, block: CipherWords, y: Array, scale: float, limbs: Host
    ) -> dict[str, list[Host]]:
        return {"reading": [self.read_twice(block, y, 0.0)]}


class NumpyCiphers(NumpyKernels, CipherKernels):
    """The standard for the others."""

    def read(self, block: CipherWords, y: Host, floor: float) -> tuple[Host, Host]:
        return block.read(y[block.rows].reshape(-1, block.stage.lanes), floor)


class CpuCiphers(CipherKernels):
    """The entry points of `cuda_kernels/cpu/proved/cipher_cells.cpp`."""

    def accumulate(self, blocks: tuple[CipherWords, ...], y: Host, entries: Entries) -> int:
        tables = [(block.descriptor, y[block.rows]) for block in blocks]
        batch = to_host(entries.limbs), to_host(entries.values), entries.repeats, entries.grid
        return int(native.add_ciphered(tables, *batch, get_threads()))

    def read(self, block: CipherWords, y: Host, floor: float) -> tuple[Host, Host]:
        count = block.stage.d2 * block.stage.b2
        outputs = np.empty(count, u64), np.empty(count, bool)
        native.read_ciphered(block.descriptor, y[block.rows], floor, *outputs, get_threads())
        return outputs

    def estimate(self, block: CipherWords, y: Host, limbs: Host, bias: Host) -> Estimates:
        medians, votes = np.empty(len(limbs)), np.empty((len(limbs), 2), np.int32)
        for part in cut_evenly(len(limbs), _CELLS_A_CALL // block.stage.d2):
            keys = limbs[part], bias[part], medians[part], votes[part]
            native.estimate_ciphered(block.descriptor, y[block.rows], *keys, get_threads())
        return Estimates(medians, *votes.T)


class CudaCiphers(CudaMedians, CipherKernels):
    """The launches of `cuda_kernels/proved/cipher_cells.cu`. They have only been emulated."""

    def accumulate(self, blocks: tuple[CipherWords, ...], y: Array, entries: Entries) -> int:
        gpu, descriptors = self.gpu, [self.gpu.descriptor(block) for block in blocks]
        limbs, values, *_ = gpu.combined(entries)  # every allocation comes before y changes
        batch = limbs, values, u64(len(values) > 1), u64(len(limbs))
        for block, descriptor in zip(blocks, descriptors, strict=True):
            threads = len(limbs) * block.stage.d2
            gpu.launch(
                "cipher_cells.add_ciphered", y.dtype, threads, descriptor, y[block.rows], *batch
            )
        return 1

    def read(self, block: CipherWords, y: Array, floor: float) -> tuple[Array, Array]:
        count = block.stage.d2 * block.stage.b2
        outputs = self.xp.empty(count, u64), self.xp.empty(count, np.bool_)
        cells = self.gpu.descriptor(block), y[block.rows], f64(floor)
        self.gpu.launch("cipher_cells.read_ciphered", y.dtype, count, *cells, *outputs)
        return outputs

    def cell_estimates(self, block: CipherWords, y: Array, limbs: Host, *rest: Array) -> None:
        cells = self.gpu.descriptor(block), y[block.rows], self.gpu.take(limbs)
        threads = len(limbs) * block.stage.d2
        self.gpu.launch("cipher_cells.ciphered_estimates", y.dtype, threads, *cells, *rest)
