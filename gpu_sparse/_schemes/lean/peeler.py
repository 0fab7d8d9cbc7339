"""Peeling with x̂ on the host. `cuda_peeler.py` takes the same steps on a GPU."""

import abc

import numpy as np

from ..._base.types import Host
from ..._core.backends import Entries
from ..._core.decode import Approximation
from .block import KeyWords
from .kernels import Peeled, Peeler, Rules, WordKernels, labels_of


class HostWords(WordKernels):
    """The two parts of a step. `cuda_kernels/lean/peeling.cuh` has the second in native code."""

    def peeler(self, block: KeyWords, y: Host, rules: Rules) -> Peeler:
        return _HostPeeler(self, block, y, rules)

    @abc.abstractmethod
    def read(self, block: KeyWords, y: Host, scale: float, floor: float) -> Host:
        """The limbs of the keys that cells spell, in the order of the cells.

        A cell is passed over if more of its lanes are up to `floor` than decoding may flip.
        """

    @abc.abstractmethod
    def revalued(self, x: Approximation, bits: float, floor: float) -> Host:
        """Each key's value with what the residual holds of it; or zero, if it does not hold up.

        It must be above `floor`, and have `bits` of evidence with its value put back.
        """


class _HostPeeler(Approximation, Peeler):
    kernels: HostWords

    def __init__(self, kernels: HostWords, block: KeyWords, y: Host, rules: Rules) -> None:
        super().__init__(kernels, (block,), y, rules.whole)
        self._block, self._floor = block, rules.floor

    def step(self, scale: float | None, bits: float) -> Peeled:
        known, read = len(self), self.limbs[:0]
        if scale is not None:
            read = self.kernels.read(self._block, self.residual, scale, self._floor)
        labels, first = np.unique(labels_of(read), return_index=True)
        fresh = first[~np.isin(labels, labels_of(self.limbs), assume_unique=True, kind="sort")]
        self.limbs = np.concatenate([self.limbs, read[fresh]])
        self.values = np.concatenate([self.values, np.zeros(len(fresh), self.values.dtype)])
        values = self.kernels.revalued(self, bits, self._floor)
        moved, kept = np.flatnonzero(values != self.values), np.flatnonzero(values)
        changes = Entries(self.limbs[moved], (self.values - values)[moved])
        if len(moved):
            self.kernels.accumulate(self.blocks, self.residual, changes)
        self.limbs, self.values, new = self.limbs[kept], values[kept], abs(values[known:])
        news = int(np.count_nonzero(new)), float(new.max(initial=0))
        return Peeled(len(read), len(labels), *news, self.survey(self._floor))

    def entries(self) -> tuple[Host, Host]:
        return self.limbs, self.values
