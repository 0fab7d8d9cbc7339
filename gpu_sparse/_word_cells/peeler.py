"""Peeling with x̂ on the host. `cuda_peeler.py` takes the same steps on a GPU."""

import abc

import numpy as np

from .._decode import Approximation
from .._decode.rows import distinct_rows
from .._support.types import Host
from .block import KeyWords
from .kernels import Peeled, Peeler, Rules, WordKernels


class HostWords(WordKernels):
    """The three parts of a step. `cuda_kernels/peeling.cuh` has the last two in native code."""

    def peeler(self, block: KeyWords, y: Host, rules: Rules) -> Peeler:
        return _HostPeeler(self, block, y, rules)

    @abc.abstractmethod
    def read(self, block: KeyWords, y: Host, scale: float, floor: float) -> Host:
        """The limbs of the keys that cells spell, in the order of the cells.

        A cell is passed over if more of its lanes are up to `floor` than decoding may flip.
        """

    @abc.abstractmethod
    def amounts(self, x: Approximation, known: int, bits: float) -> Host:
        """What the residual holds of each key; 0 for one past the `known` with under `bits`."""

    @abc.abstractmethod
    def holds(self, x: Approximation, bits: float, floor: float) -> Host:
        """Which keys are above `floor`, and have `bits` of evidence with their values put back."""


class _HostPeeler(Approximation, Peeler):
    kernels: HostWords

    def __init__(self, kernels: HostWords, block: KeyWords, y: Host, rules: Rules) -> None:
        super().__init__(kernels, (block,), y, rules.whole)
        self._block, self._floor = block, rules.floor

    def step(self, scale: float | None, bits: float) -> Peeled:
        known, read = len(self), self.limbs[:0]
        if scale is not None:
            read = self.kernels.read(self._block, self.residual, scale, self._floor)
        candidates = distinct_rows(read)
        self.include(candidates)
        self.move(np.arange(len(self)), self.kernels.amounts(self, known, bits))
        holds = self.kernels.holds(self, bits, self._floor)
        new = abs(self.values[known:][holds[known:]])
        self.drop(~holds)
        survey = self.survey(self._floor)
        return Peeled(len(read), len(candidates), len(new), float(new.max(initial=0)), survey)

    def entries(self) -> tuple[Host, Host]:
        return self.limbs, self.values
