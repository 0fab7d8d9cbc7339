"""The rounds of word cells, whose steps a backend's `Peeler` takes."""

import numpy as np

from ..._core.backends.protocol import rank_scale
from ..._core.decode import Decoder
from ..._core.decode.intervals import half_widths
from ..._core.decode.rounds import Loop
from ..._core.decode.stopping import Effort, Step
from .block import KeyWords
from .kernels import Peeled, Rules, WordKernels

_ADMISSION_BITS = 1  # of evidence beyond what its own cell can give, to estimate a key at all
_CERTAINTY_BITS = 24  # and to list it
_ESTIMATES = 18  # of a key, for each cell of a table, that exactness alone is worth


class Peeling(Loop):
    """Every round reads every cell. The host sees a few numbers of each, and x̂ at the end."""

    def __init__(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        x, (block,) = decoder.x, decoder.x.blocks
        assert isinstance(x.kernels, WordKernels) and isinstance(block, KeyWords)
        self._peeler = x.kernels.peeler(block, x.residual, Rules(k, x.whole, decoder.floor))
        super().__init__(decoder, self._peeler)
        if shortcuts:
            self.budget = _ESTIMATES * block.stage.b2

    def step(self, effort: Effort) -> Step:
        last = self._peel(rank_scale(self.decoder.peak), _ADMISSION_BITS)
        return Step((last.cells, 0, 0, last.candidates), last.new, last.largest_new)

    def refine(self, final: bool = False) -> None:
        if len(self._peeler):
            self._peel(None, _CERTAINTY_BITS if final else _ADMISSION_BITS)

    def finish(self, k: int) -> None:
        self.refine(final=True)

    def run(self, k: int) -> None:
        super().run(k)
        if self.decoder.explained and self.decoder.peak:
            self.refine()  # estimates converge in steps, and the floor is well above rounding
        x = self.decoder.x
        limbs, values = self._peeler.entries()
        if len(x):  # the peeler knew nothing of these, and may have found corrections to them
            places = x.include(limbs)
            x.values[places] += values
        else:
            x.limbs, x.values = limbs, values
        x.noise = np.zeros(len(x)) if self.decoder.explained else half_widths(x)

    def _peel(self, scale: float | None, bits: int) -> Peeled:
        last = self._peeler.step(scale, bits)
        self.decoder.cells = last.survey
        return last
