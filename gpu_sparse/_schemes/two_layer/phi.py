"""Φ of two layers."""

import math
from typing import Any, ClassVar

from numpy.typing import DTypeLike

from ..._base.types import Array, SparseMatrix
from ..._core.matrix import explicit
from ..._core.phi import Phi
from ..._core.plan import Fact, Plan, Stage
from .block import NodeBlock
from .codes.expander_graph import regular_expander, second_eigenvalue
from .kernels.base import NodeKernels
from .kernels.cpu import CpuNodes
from .kernels.cuda import CudaNodes
from .kernels.products import add_products
from .kernels.reference import NumpyNodes

_ALPHA = 0.5  # the share of G that survives; the largest that section 4.1 allows
_GAMMA = 0.5


class TwoLayers(Phi):
    """Keys of a fixed width, as limbs."""

    kernel_classes: ClassVar = {"numpy": NumpyNodes, "cpu": CpuNodes, "cuda": CudaNodes}
    kernels: NodeKernels
    blocks: tuple[NodeBlock, ...]

    def _columns(self, keys: Array, dtype: DTypeLike) -> SparseMatrix:
        def entries(block: NodeBlock, limbs: Array) -> Any:
            return block.entries_of(*self.kernels.nodes(block, limbs))

        backend = self.backend
        return explicit.columns(self.blocks, backend.take(keys), entries, backend.sparse(), dtype)

    def _add_products(self, change: Array, keys: Array, values: Array, grid: float) -> None:
        for block in self.blocks:
            add_products(block, change, self.backend.take(keys), values, self.kernels, grid)

    @classmethod
    def facts(cls, plan: Plan) -> list[Fact]:
        first = plan.stages[0]
        facts = [
            ("d1 x B1", f"{first.d1} x {first.b1:,}", "first layer: repetitions x buckets"),
            (
                "d2 x B2",
                f"{first.d2} x {first.b2:,}",
                "second layer: tables x cells, per repetition",
            ),
            ("lanes", str(first.lanes), "rows in a cell: a sum, then signed bits"),
        ]
        if first.blocks:
            code = f"RS({first.length}, {first.symbols})"
            facts.append(("inner code", code, f"over GF(2^7), {first.blocks} in a node"))
        if first.degree:
            note = f"m = {first.m}, h = {first.h}; nodes that give a key: {first.nodes_per_key}"
            facts.append(("outer code", "Parvaresh-Vardy", note))
            facts.append(
                ("links", f"{first.degree} x {first.link_bits} bits", "to a node's neighbours")
            )
        if len(plan.stages) > 1:
            facts.append(("levels", str(len(plan.stages) // 2), "the layers above are level 0's"))
        return facts

    @classmethod
    def conditions(cls, plan: Plan) -> dict[str, bool]:
        levels, n, k = [_conditions(stage) for stage in plan.stages if stage.degree], plan.n, plan.k
        if not levels:
            return super().conditions(plan)
        return {name: all(level[name] for level in levels) for name in "abcd"} | {
            "n": n >= max(k * k, k / plan.eps**2),
            "eps": n > 1 and plan.eps <= (math.log(k) / math.log(n)) ** _GAMMA,
        }


def _conditions(stage: Stage) -> dict[str, bool]:
    # Tanner's bound gives κ, the vertex expansion of sets of up to half of G.
    ratio = second_eigenvalue(regular_expander(stage.d1, stage.degree)) / stage.degree
    kappa = 2 / (1 + ratio**2)
    # (c) is easiest for the least c that (d) allows, and the paper needs c ≤ m.
    c = math.ceil(math.log(stage.degree) / math.log(kappa)) if kappa > 1 + 1e-9 else math.inf
    points = stage.d1 * stage.points
    slack = _ALPHA * points - (stage.h - 1) * stage.m * stage.coefficients
    return {
        "a": stage.b1 > stage.d1,
        "b": slack > 0,
        "c": slack > 0 and math.log(slack * stage.h**stage.m) > c * math.log(points),
        "d": c <= stage.m,
    }
