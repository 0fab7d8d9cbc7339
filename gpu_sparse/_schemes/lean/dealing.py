"""The launches of `cuda_kernels/lean/deal.cu`. They have run under emulation alone."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..._base.types import Array
from ..._core.backends.cuda_runtime import Runtime
from ..._core.backends.device_columns import REVIEW_TOTALS, DeviceColumns, Review
from ..._core.backends.protocol import to_host
from ..._core.backends.sources import THREADS
from ..word_cells import WordBlock
from .block import KeyWords

#: Keys for each cell of a table, times the lanes of a cell, from which dealing beats atomics.
LEAST_LOAD = 2048
MOST_KEYS = 2**22  #: at once, which bounds the scratch memory
_SHARED_CELLS = 1792  # as in deal.cu
_MOST_CELLS = 2**20  # of all three tables
_SPARE_RECORDS = 512
_DIGIT_BITS = 16
_PACKED_KEY_BITS = 112  # leave a digit room in a record of 128 bits
_RESIDENT = 2  # blocks that a processor holds at once


def least_keys(block: WordBlock) -> float:
    """The size of a batch from which it is dealt."""
    stage = block.stage
    fits = stage.d2 * stage.b2 <= _MOST_CELLS
    return max(1, LEAST_LOAD * stage.b2 // stage.lanes) if fits else np.inf


def _record_fields(block: WordBlock) -> int:
    if block.stage.lanes == 32:
        return 2
    return 6 if block.stage.lanes == 128 and block.key_bits > _PACKED_KEY_BITS else 4


def defines_for(block: WordBlock, columns: DeviceColumns) -> str:
    """The lines that compile deal.cu for a block and these columns."""
    heads = {32: "HeadTable<u32>", 64: "HeadTable<u64>", 128: "WideTable"}
    table = heads[block.stage.lanes] if isinstance(block, KeyWords) else "BodyTable"
    return (
        f"{columns.defines}"
        f"#define GS_TABLE_TYPE {table}\n"
        f"#define GS_RECORD_FIELDS {_record_fields(block)}\n"
        f"#define GS_SHARED_CELLS {int(block.stage.b2 <= _SHARED_CELLS)}\n"
    )


@dataclasses.dataclass(frozen=True)
class CountedBatch:
    """Keys with their weights, and how many of them each cell gets."""

    columns: DeviceColumns
    counts: Array
    largest: float  #: no weight is larger in size

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def digits(self) -> int:
        """The signed digits of 16 bits that the largest weight has. Each takes a pass."""
        most = 2 ** (_DIGIT_BITS - 1) - 1
        return next((d + 1 for d in range(3) if self.largest <= most << _DIGIT_BITS * d), 4)


class Dealer:
    """Adds whole weights to one block, through sums of type `dtype`: int64 or float64."""

    def __init__(self, gpu: Runtime, block: WordBlock, dtype: np.dtype[np.generic]) -> None:
        self._gpu = gpu
        self._block = block
        self._dtype = dtype
        self._cells = block.stage.d2 * block.stage.b2

    def _launch(self, kernel: str, columns: DeviceColumns, threads: int, *given: object) -> None:
        defines = defines_for(self._block, columns)
        self._gpu.launch(f"deal.{kernel}", self._dtype, threads, *given, defines=defines)

    def count(self, batches: list[DeviceColumns]) -> tuple[list[Array], Array]:
        """Each batch's counts and its review's totals, on the device."""
        gpu, of_reviews = self._gpu, 2 * REVIEW_TOTALS * len(batches)
        zeros = gpu.xp.zeros(of_reviews + self._cells * len(batches), np.uint32)
        reviews = zeros[:of_reviews].view(np.uint64).reshape(len(batches), REVIEW_TOTALS)
        counts = zeros[of_reviews:].reshape(len(batches), self._cells)
        for number, columns in enumerate(batches):
            threads = min(-(-len(columns) // 4), 4 * gpu.processors * THREADS)
            outputs = gpu.descriptor(self._block), counts[number], reviews[number]
            self._launch("count_cells", columns, threads, *outputs, *columns.arguments(gpu))
        return [counts[number] for number in range(len(batches))], reviews

    def reviewed(self, batches: list[DeviceColumns]) -> list[tuple[CountedBatch, Review]]:
        """Count and check some batches, with one wait for them all."""
        counts, totals = self.count(batches)
        reviews = map(Review.of, to_host(totals))
        return [
            (CountedBatch(columns, own, review.largest), review)
            for columns, own, review in zip(batches, counts, reviews, strict=True)
        ]

    def prepared(self, batches: list[CountedBatch], sums: Array, sign: int) -> Callable[[], None]:
        """A step that adds `sign` times the batches to `sums`, and allocates nothing."""
        xp = self._gpu.xp
        room = self._block.stage.d2 * max(map(len, batches)) + _SPARE_RECORDS
        records = xp.empty(room * _record_fields(self._block), np.uint32)
        cursors = xp.empty(self._cells + _SHARED_CELLS, np.uint32)
        descriptor = self._gpu.descriptor(self._block)

        def add_digit(batch: CountedBatch, place: int) -> None:
            columns, total = batch.columns, self._block.stage.d2 * len(batch)
            self._launch("start_cells", columns, 1, batch.counts, cursors, np.uint32(self._cells))

            threads = -(-len(batch) // (8 if columns.limbs > 1 else 16))
            outputs = descriptor, cursors, records, np.int32(place)
            self._launch("deal_records", columns, threads, *outputs, *columns.arguments(self._gpu))

            threads = min(-(-total // 16), _RESIDENT * self._gpu.processors * THREADS)
            sizes = np.uint32(total), np.int64(sign << _DIGIT_BITS * place)
            self._launch(
                "sum_records", columns, threads, descriptor, sums, cursors, records, *sizes
            )

        def add() -> None:
            for batch in batches:
                for place in range(batch.digits):
                    add_digit(batch, place)

        return add
