"""Φ of `lean`: a head alone for short keys, and with a body for longer ones."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import DTypeLike

from ..._base import extension
from ..._base.types import Array, ArrayModule, Column, Host, SparseMatrix
from ..._columns.columns import BadItem
from ..._columns.cutting import cut_by_size, cut_evenly
from ..._columns.device_text import DeviceText
from ..._columns.keys import ragged_codec
from ..._columns.keys.ragged import Ragged, RaggedCodec
from ..._core.backends import Entries, Kernels, to_host
from ..._core.backends.device_columns import DeviceColumns, Review
from ..._core.backends.protocol import Inspection, Stager, Staging
from ..._core.decode import Decoder, Names
from ..._core.phi import Keys
from ..._core.plan import Plan
from ..word_cells import WordBlock, WordPhi
from . import dealing
from .body import spell_out
from .cpu import CpuWords, staging_for
from .cuda import CudaWords
from .fingerprints import lengths_of, split_keys
from .kernels import WordKernels
from .reference import NumpyWords

_TURNS = 12  # of a chunk, for each cell of a table, that exactness alone is worth


class WordCells(WordPhi):
    """Keys of one or two limbs."""

    kernel_classes: ClassVar[Mapping[str, type[Kernels]]] = {
        "numpy": NumpyWords,
        "cpu": CpuWords,
        "cuda": CudaWords,
    }
    block_names = "head", "body"

    def staging(self) -> Staging | None:
        if not isinstance(self.kernels, CpuWords):
            return None
        return staging_for(self.blocks, self.plan, self.mean_key_bytes)

    def add_staged(self, y: Array, stager: Stager) -> None:
        extension.native.flush_stager(stager, y)

    def large_batch(self) -> int:
        return int(min(dealing.least_keys(self.blocks[0]), dealing.MOST_KEYS))

    def direct_cuts(self, columns: DeviceColumns) -> list[slice]:
        is_large = len(columns) >= dealing.least_keys(self.blocks[0])
        return cut_evenly(len(columns), dealing.MOST_KEYS) if is_large else []

    def reviewed(self, batches: list[DeviceColumns]) -> Sequence[tuple[Keys, Review]]:
        assert isinstance(self.kernels, CudaWords)
        return self.kernels.dealer(self.blocks[0], self.plan.dtype).reviewed(batches)


class LongKeyCells(WordCells):
    """Keys as byte strings, on the host or a GPU. x̂ holds their fingerprints."""

    codec: RaggedCodec
    kernels: WordKernels

    def _codec(self) -> tuple[RaggedCodec, int]:
        return ragged_codec(self.plan.keys, self.plan.n), 5 + min(self.plan.key_bits // 16, 128)

    def cuts(self, column: Column) -> list[slice]:
        """Batches that are bounded in bytes. The CPU copies no chunks, so its own are larger."""
        if self.backend.kind != "cpu":
            return cut_by_size(column, self.batch_rows, 8 * self.backend.batch_limbs)
        return cut_by_size(column, self.backend.batch_limbs // 2, 4 * self.backend.batch_limbs)

    def encode_to_add(self, column: Column, found: Inspection | None) -> Keys:
        """Encode a batch, on the GPU if it is integers there."""
        if self.backend.xp is not np and not isinstance(column, DeviceText):
            with contextlib.suppress(BadItem):  # the host names the fault
                if (rows := self.codec.rows_on_device(self.backend.readable(column))) is not None:
                    offsets = self.backend.xp.arange(
                        0, rows.size + 1, rows.shape[1], dtype=np.int64
                    )
                    return DeviceText(offsets, rows.reshape(-1), False, rows.shape[1], rows.size)
        return self.encode(column, found)

    def _strings(self, keys: DeviceText) -> DeviceText:
        return keys

    def joined(self, parts: list[Ragged]) -> Ragged:
        return Ragged.joined(parts)

    def span(self, start: int, count: int, xp: ArrayModule) -> Ragged:
        return Ragged.of_rows(super().span(start, count, np))

    def reach(self, keys: Ragged | DeviceText) -> int:
        return max(1, (keys.longest + 7) // 8)  # all the chunks of a key may share a cell

    def add(self, y: Array, entries: Entries) -> int:
        return self.kernels.accumulate_strings(self.blocks, y, entries)

    def _entries_in(self, keys: Ragged) -> int:
        return 3 * 64 * (2 * len(keys) + int(keys.offsets[-1] - keys.offsets[0]) // 8)

    def _host_columns(self, keys: Ragged, dtype: DTypeLike) -> SparseMatrix:
        """A long key's column is the sum of its fingerprint's and its chunks'."""
        import scipy.sparse

        prints, chunks = split = split_keys(self.blocks[1], keys)
        starts = np.concatenate([[0], np.cumsum(split.sizes)])
        ones = np.ones(len(chunks), dtype), np.arange(len(chunks)), starts
        owners = scipy.sparse.csc_matrix(ones, shape=(len(chunks), len(keys)))
        body = self._columns_in(self.blocks[1:], chunks, dtype) @ owners
        matrix = (self._columns_in(self.blocks[:1], prints, dtype) + body).tocsc()
        matrix.sort_indices()
        return matrix

    @property
    def key_blocks(self) -> tuple[WordBlock, ...]:
        return self.blocks[:1]

    def limbs_of(self, keys: Ragged) -> Host:
        return split_keys(self.blocks[1], keys).prints

    def short_names(self, limbs: Host) -> tuple[Host, Host]:
        return limbs[:, 0], np.ones(len(limbs), bool)

    def names(self, decoder: Decoder, k: int, shortcuts: bool) -> Names:
        """Spell out the keys behind x̂'s fingerprints, largest first."""
        x, body = decoder.x, self.blocks[1]
        residual = to_host(x.residual[body.rows])
        order = np.argsort(-abs(x.values), kind="stable")
        prints, values = x.limbs[order], x.values[order]
        sizes, lengths = abs(values), lengths_of(prints)
        # Keys below the top k are spelled out only on the way, or while the result may be exact.
        wanted = int((sizes + 2 * x.noise[order] >= x.kth_largest(max(k, 1))).sum())
        budget = _TURNS * body.stage.b2 * decoder.explained if shortcuts else 2**62
        chunks, confirmed = spell_out(body, residual, prints, values, wanted, budget)

        data = chunks.tobytes()
        starts = np.cumsum([0, *(lengths + 7) // 8 * 8])
        names = np.empty(len(x), object)
        valid = np.zeros(len(x), bool)
        valid[order[: len(confirmed)]] = confirmed
        named = 0
        last_size = 0
        for i in np.flatnonzero(confirmed).tolist():
            if named >= k and (not k or sizes[i] < last_size):
                break
            try:
                names[order[i]] = self.codec.decode(data[starts[i] : starts[i] + lengths[i]])
            except ValueError:
                valid[order[i]] = False
            else:
                named += 1
                last_size = sizes[i]
        complete = decoder.explained and self._is_empty(residual, decoder.floor)
        return Names(names, valid, lengths_of(x.limbs), bool(complete))

    def _is_empty(self, body: Host, floor: float) -> bool:
        return not body.any() or abs(body.reshape(-1, 64)).mean(axis=1).max() <= floor

    @classmethod
    def on_indices(cls, plan: Plan) -> Plan:
        """The keys are then fingerprints, and the body is left out."""
        return super().on_indices(dataclasses.replace(plan, n=2**64, stages=plan.stages[:1]))

    @classmethod
    def key_size(cls, plan: Plan) -> str:
        return "of any length"
