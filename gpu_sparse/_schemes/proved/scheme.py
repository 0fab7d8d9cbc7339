"""`proved`: sized by the theorem of docs/proof.md, and decoded by its algorithm, line for line."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import ClassVar

import numpy as np

from ..._columns.keys import key_bits
from ..._core.backends import Kernels, to_host
from ..._core.decode import Approximation, Decoder
from ..._core.decode.intervals import half_widths
from ..._core.matrix.ciphers import speck_bits
from ..._core.phi import Phi
from ..._core.plan import Plan, Stage, Tuning
from ..base import Scheme
from ..word_cells import WordPhi
from .block import CipherWords, finding_lanes
from .kernels import CipherKernels, CpuCiphers, CudaCiphers, NumpyCiphers
from .theorem import SLACK, Sizes, Theorem, fewest_rows, most_q, theorem


class Proved(Scheme):
    """Tables whose cells encode keys, to find them; and tables of single sums, to weigh them."""

    name = "proved"
    most_key_bytes = 8
    untunable = ("b1", "d1", "degree", "m", "h")
    estimating_stage = 1

    def stages(self, k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
        if (bits := key_bits(n)) > 64:
            raise ValueError(
                f"the proved scheme takes keys of up to 64 bits, and these have {bits}; use "
                "narrower keys, such as 'ipv4', or scheme='robust', which has no guarantee"
            )
        planned = fewest_rows(k, n, bits, eps)
        # Tuning sets the finding tables, and the weighing tables keep their proportion to those.
        tables, cells = tuning.d2 or planned.finding_tables, tuning.b2 or planned.finding_cells
        if min(tables, cells) < 2:
            raise ValueError("d2 and b2 must be at least 2 in the proved scheme")
        shapes = (
            (tables, cells, finding_lanes(bits, cells)),
            (
                planned.weighing_tables * tables // planned.finding_tables | 1,
                max(1, planned.weighing_cells * cells // planned.finding_cells),
                1,
            ),
        )
        b1 = 2 ** speck_bits(bits)
        return tuple(
            Stage(kind="cipher words", b1=b1, d1=1, b2=b2, d2=d2, lanes=lanes, sparsity=k)
            for d2, b2, lanes in shapes
        )

    def family(self, plan: Plan) -> type[Phi]:
        return _ProvedCells

    def decode(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        """The theorem is about the plan's k. A longer list is kept the same way, with no claim."""
        for _ in rounds(decoder, max(k, decoder.plan.k)):
            pass
        decoder.x.noise[:] = half_widths(decoder.x, decoder.x.blocks[1])


def rounds(decoder: Decoder, k: int) -> Iterator[Approximation]:
    """x̂ after each round. The numbers are those of the steps in docs/proof.md."""
    x, (finding, weighing), floor = decoder.x, decoder.x.blocks, decoder.floor
    assert isinstance(x.kernels, CipherKernels) and isinstance(finding, CipherWords)
    for _ in range(_most_rounds(decoder, k)):
        # 1. The candidates are the keys read in two tables, with those of x̂.
        read = x.kernels.read_twice(finding, x.residual, floor)
        x.include(read[read[:, 0] <= np.uint64(decoder.plan.n - 1)])
        # 2. Add its median to each.
        z = x.values + x.estimate(x.limbs, weighing)
        # 3. Keep the k largest.
        z[np.argsort(-abs(z), kind="stable")[k:]] = 0
        z[abs(z) <= floor] = 0
        change, candidates = float(abs(z - x.values).sum(dtype=np.float64)), len(x)
        x.move(np.arange(len(x)), z - x.values)
        x.drop(z == 0)
        decoder.survey()
        decoder.record((len(read), 0, 0, candidates), x)
        yield x
        # 4. Stop if x̂ has moved by little beside one table of the residual.
        table = to_host(x.residual[weighing.rows][: weighing.stage.b2])
        if change <= float(SLACK) / 2 * abs(table).sum(dtype=np.float64) or decoder.explained:
            return


def _most_rounds(decoder: Decoder, k: int) -> int:
    """After these, what the bound on the error has above σ/(1 - q) no longer matters."""
    eps = Fraction(repr(decoder.plan.eps))
    largest = float(decoder.cells.peaks[decoder.x.blocks[0].cells_per_key :].max())
    q = most_q(eps)
    room = float((1 + eps) * (1 - q) - 1)
    size = max(largest, 1) if decoder.x.whole else 2.0**53  # in units of 1, or of rounding
    return 1 + math.ceil(math.log(k * size / room) / -math.log(q))


class _ProvedCells(WordPhi):
    kernel_classes: ClassVar[Mapping[str, type[Kernels]]] = {
        "numpy": NumpyCiphers,
        "cpu": CpuCiphers,
        "cuda": CudaCiphers,
    }
    block_names = "finding", "weighing"
    has_theorem = True

    @classmethod
    def proof(cls, plan: Plan, failure: float) -> Theorem:
        sizes = Sizes(*(size for stage in plan.stages for size in (stage.d2, stage.b2)))
        proved = theorem(plan.k, plan.n, Fraction(repr(plan.eps)), sizes, failure)
        return dataclasses.replace(proved, dtype=plan.dtype)
