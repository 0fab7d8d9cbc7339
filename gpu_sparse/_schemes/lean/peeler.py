"""Peeling with x̂ on the host. `cuda_peeler.py` takes the same steps on a GPU."""

import abc

import numpy as np

from ..._base.types import Host
from ..._core.backends import Entries
from ..._core.decode import Approximation
from .block import KeyWords
from .kernels import Peeled, Peeler, Rules, WordKernels, labels_of


class HostWords(WordKernels):
    """Kernels that peel on the host. A step reads keys from the cells, and then values them."""

    def peeler(self, block: KeyWords, y: Host, rules: Rules) -> Peeler:
        return _HostPeeler(self, block, y, rules)

    @abc.abstractmethod
    def read(self, block: KeyWords, y: Host, scale: float, floor: float) -> Host:
        """The limbs of the keys that cells decode to, in the order of the cells.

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
        known = len(self)
        read = self.limbs[:0]
        if scale is not None:
            read = self.kernels.read(self._block, self.residual, scale, self._floor)
        labels, first = np.unique(labels_of(read), return_index=True)
        fresh = first[~np.isin(labels, labels_of(self.limbs), assume_unique=True, kind="sort")]
        self.limbs = np.concatenate([self.limbs, read[fresh]])
        self.values = np.concatenate([self.values, np.zeros(len(fresh), self.values.dtype)])

        values = self.kernels.revalued(self, bits, self._floor)
        moved = np.flatnonzero(values != self.values)
        if len(moved):
            changes = Entries(self.limbs[moved], (self.values - values)[moved])
            self.kernels.accumulate(self.blocks, self.residual, changes)
        kept = np.flatnonzero(values)
        self.limbs = self.limbs[kept]
        self.values = values[kept]
        new_sizes = abs(values[known:])
        return Peeled(
            cells=len(read),
            candidates=len(labels),
            new=int(np.count_nonzero(new_sizes)),
            largest_new=float(new_sizes.max(initial=0)),
            survey=self.survey(self._floor),
        )
