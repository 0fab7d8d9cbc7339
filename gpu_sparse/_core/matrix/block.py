"""One stage's rows of Φ: tables of cells, where a key picks a cell and a sign for each lane."""

import abc
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ..._base.types import Array, Host
from ..._columns.columns import namespace
from ..plan import Plan, Stage
from .hashing import salts

#: The subclasses of `Block` by `Stage.kind`, which saved files hold.
KINDS: dict[str, type["Block"]] = {}


class Block(abc.ABC):
    """A stage under one seed, in plain NumPy: the definition that the kernels must match."""

    salts_each = 3  #: first salts in a repetition

    def __init_subclass__(cls, kind: str = "") -> None:
        if kind:
            KINDS[kind] = cls

    def __init__(self, stage: Stage, key_bits: int, label: str, offset: int) -> None:
        self.stage, self.key_bits, self.cells_per_key = stage, key_bits, stage.d1 * stage.d2
        self.rows = slice(offset, offset + stage.rows)
        self.shape = (stage.d1, stage.d2, stage.b2, stage.lanes)
        self.first_salts = salts(f"{label} first", self.salts_each * stage.d1).reshape(stage.d1, -1)
        self.second_salts = salts(f"{label} second", stage.d1 * stage.d2).reshape(stage.d1, -1)

    @abc.abstractmethod
    def entries(self, limbs: Array) -> Iterator[tuple[Array, Array]]:
        """For each repetition: the keys' (count, d2) cells in the block, and their lanes' signs."""

    @property
    @abc.abstractmethod
    def descriptor(self) -> Host:
        """The block as kernels take it: one uint64 array of sizes, salts and look-up tables."""

    def across_tables(self, cells: Array) -> Array:
        """The (count, d2) cells of one repetition, numbered across its tables."""
        return cells + namespace(cells).arange(self.stage.d2, dtype=np.int64) * self.stage.b2


def lane_signs(patterns: Array, lanes: int) -> Array:
    """Unsigned patterns as ±1 along a new last axis: minus where the lane's bit is set."""
    shifts = namespace(patterns).arange(lanes, dtype=np.uint8)
    return 1 - 2 * ((patterns[..., None] >> shifts) & 1).astype(np.int8)


def lane_mean(lanes: Host) -> Host:
    """The mean along the last axis, added as the kernels do: by eights, then in halves."""
    width = lanes.shape[-1]
    lanes = functools.reduce(np.add, np.split(lanes, width if width % 8 else width // 8, axis=-1))
    while lanes.shape[-1] > 1:
        half = lanes.shape[-1] // 2
        lanes = lanes[..., :half] + lanes[..., half:]
    return np.asarray(lanes[..., 0] / width)


@functools.lru_cache(maxsize=16)
def blocks_of(plan: Plan) -> tuple[Block, ...]:
    """All of Φ, stage by stage."""
    offsets = itertools.accumulate((stage.rows for stage in plan.stages), initial=0)
    label = f"layout {plan.layout} seed {plan.seed} stage"
    return tuple(
        KINDS[stage.kind](stage, plan.key_bits, f"{label} {i}", offset)
        for i, (stage, offset) in enumerate(zip(plan.stages, offsets, strict=False))
    )
