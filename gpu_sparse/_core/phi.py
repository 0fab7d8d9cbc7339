"""Φ on one backend: all that a sketch, a plan or the audit asks of a family."""

import abc
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from .._base.checks import byte_size
from .._base.memory import require_memory
from .._base.types import Array, ArrayModule, Column, Host, SparseMatrix
from .._columns.columns import Parts, counting_from, namespace
from .._columns.cutting import cut_evenly
from .._columns.device_text import DeviceText
from .._columns.keys import key_codec
from .._columns.keys.integers import IndexCodec
from .._columns.values import widened
from .backends import Backend, Entries, Kernels, to_host
from .backends.device_columns import DeviceColumns, Review
from .backends.protocol import Inspection, Stager, Staging
from .decode import Approximation, Decoder, Names, Precision, point_estimates
from .matrix import Block, blocks_of, explicit
from .plan import Fact, Plan, theory

#: A batch as `Phi.encode` gives it. Others may take its length and slice it, and no more.
Keys: TypeAlias = Any


class Algorithm(Protocol):
    """A scheme's part in this. `Scheme` documents each member."""

    estimating_stage: ClassVar[int]

    def decode(self, decoder: Decoder, k: int, shortcuts: bool) -> None: ...
    def fill(self, decoder: Decoder, k: int, shortcuts: bool) -> None: ...


class Phi(abc.ABC):
    """A plan's matrix on one backend: it encodes keys, adds them to y, and recovers them.

    Unless a subclass says otherwise, a batch of keys is an array of their limbs.
    """

    kernel_classes: ClassVar[Mapping[str, type[Kernels]]]  #: by `Backend.kind`
    has_theorem: ClassVar[bool] = False  #: which is about its own decoder's list, and no other

    def __init__(self, plan: Plan, backend: Backend, scheme: Algorithm) -> None:
        self.plan, self.backend, self._scheme = plan, backend, scheme
        self.blocks, self.kernels = blocks_of(plan), self.kernel_classes[backend.kind](backend)
        self.integral = plan.dtype == "int64"
        self.codec, self._width = self._codec()
        by_work = backend.batch_cells // plan.cells_per_key
        #: The most keys in a batch.
        self.batch_rows = max(1, min(by_work, backend.batch_limbs // (self._width + 3)))

    def _codec(self) -> tuple[Any, int]:
        """The `Codec` of the keys, and the limbs of memory that one of them takes."""
        codec = key_codec(self.plan.keys, self.plan.n)
        return codec, codec.width

    @property
    def mean_key_bytes(self) -> int:
        """The bytes that a key is planned to have."""
        return -(-self.plan.key_bits // 8)

    def cuts(self, column: Column) -> list[slice]:
        """The rows of each batch of a column of keys."""
        return cut_evenly(len(column), self.batch_rows)

    def encode(self, column: Column, found: Inspection | None = None) -> Keys:
        """A batch of a user's keys, in which the device may have `found` nothing wrong."""
        if found and isinstance(column, DeviceText):
            return self._strings(
                dataclasses.replace(column, longest=found.longest, size=found.size)
            )
        column, places = self.backend.readable(column), self.codec.places
        if places and isinstance(column, Parts):
            limbs = self.backend.packed(column.columns, places, self._width)
            return self.codec.encode(column) if limbs is None else limbs
        return self.codec.encode_checked(column) if found else self.codec.encode(column)

    def encode_to_add(self, column: Column, found: Inspection | None) -> Keys:
        """Encode a batch that only `add` will see, which may allow a cheaper form."""
        return self.encode(column, found)

    def _strings(self, keys: DeviceText) -> Keys:
        return self.backend.padded(keys, self._width)

    def batches(self, column: Column) -> Iterator[Keys]:
        """A column of any length, a batch at a time; always at least one batch."""
        for rows in self.cuts(column) or [slice(0, 0)]:
            with counting_from(rows.start):
                keys = self.encode(column[rows])
            yield keys

    def encode_all(self, keys: Any) -> Keys:
        """A user's keys as one batch, however many they are."""
        return self.joined(list(self.batches(self.codec.column(keys)[0])))

    def joined(self, parts: list[Keys]) -> Keys:
        """Several batches as one."""
        return self.backend.xp.concatenate([self.backend.take(part) for part in parts])

    def span(self, start: int, count: int, xp: ArrayModule) -> Keys:
        """A batch of consecutive index keys, made with NumPy or CuPy."""
        return IndexCodec(self.plan.n).span(start, count, xp)

    def large_batch(self) -> int:
        """The size of a batch that reaches the kernels that small ones do not, or 0 if none."""
        return 0

    def direct_cuts(self, columns: DeviceColumns) -> list[slice]:
        """The rows of each batch, if `reviewed` would take these columns; otherwise none."""
        return []

    def reviewed(self, batches: list[DeviceColumns]) -> Sequence[tuple[Keys, Review]]:
        """Check batches of a GPU's columns. If their weights are whole, `add` takes the results.

        Those hold their own weights, so their entries' one value is a sign.
        """
        raise NotImplementedError

    def reach(self, keys: Keys) -> int:
        """How many times the value of one of these keys can be added to one row."""
        return 1

    def add(self, y: Array, entries: Entries) -> int:
        """y += Φ·x, as `Kernels.accumulate` says."""
        return self.kernels.accumulate(self.blocks, y, entries)

    def staging(self) -> Staging | None:
        """How to keep whole weights between calls, if that is quicker than adding them to y."""
        return None

    def add_staged(self, y: Array, stager: Stager) -> None:
        """Add a stager's totals to y. It must not be used again."""
        raise NotImplementedError

    def add_range(self, y: Array, entries: Entries) -> int:
        """y += Φ·x for a `range` of index keys, whose values may also be float32."""
        keys, values = entries[:2]
        if self.plan.n <= 2**64 and keys.stop < 2**63:
            return self.kernels.accumulate_range(self.blocks, y, entries)
        batch = self.span(keys.start, len(keys), namespace(values))
        if isinstance(batch, np.ndarray):  # a GPU skips zeros in its kernel
            batch, values = batch[values != 0], values[values != 0]
        return self.add(y, Entries(batch, widened(values, y.dtype == np.int64), *entries[2:]))

    def add_by_products(self, y: Array, entries: Entries) -> int:
        """y += Φ·x by sparse products. They allocate as they go and may fail, so y changes last."""
        keys = entries.limbs
        values = self.backend.xp.broadcast_to(self.backend.take(entries.values), (len(keys),))
        change = self.backend.zeros(len(y), y.dtype)
        self._add_products(change, keys, values, entries.grid)
        y += change
        return 2 + sum(1 for _ in self.tiles(len(keys)))

    def _add_products(self, change: Array, keys: Keys, values: Array, grid: float) -> None:
        for tile in self.tiles(len(keys)):
            matrix = self.columns(keys[tile], np.float64)
            change += explicit.exactly(matrix.__matmul__, values[tile], change.dtype, grid)

    def tiles(self, count: int) -> Iterator[slice]:
        """Runs of keys whose columns fit in bounded memory."""
        return explicit.tiles(self.blocks, count)

    def columns(self, keys: Keys, dtype: DTypeLike) -> SparseMatrix:
        """Φ[:, keys] in CSC form, on the backend's device."""
        size = 32 * self._entries_in(keys)
        require_memory(size, f"building these columns ({byte_size(size)})", "use operator()")
        return self._columns(keys, dtype)

    def _entries_in(self, keys: Keys) -> int:
        return len(keys) * sum(stage.rows // stage.b2 for stage in self.plan.stages)

    @abc.abstractmethod
    def _columns(self, keys: Keys, dtype: DTypeLike) -> SparseMatrix: ...

    @property
    def key_blocks(self) -> tuple[Block, ...]:
        """The blocks that x̂ is found in, and subtracted from."""
        return self.blocks

    def limbs_of(self, keys: Keys) -> Host:
        """The limbs by which x̂ knows these keys."""
        return to_host(keys)

    def estimate(self, y: Array, keys: Keys, whole: bool) -> Host:
        """The keys' values, rounded if x is known to be `whole`."""
        return point_estimates(self.kernels, self.estimating_block, y, self.limbs_of(keys), whole)

    @property
    def estimating_block(self) -> Block:
        """The block that answers point queries."""
        return self.blocks[self._scheme.estimating_stage]

    def decoder(self, y: Array, precision: Precision) -> Decoder:
        """A recovery before its first round. Takes `y`, float64 or int64, as its own."""
        x = Approximation(self.kernels, self.key_blocks, y, precision.whole)
        return Decoder(self.plan, x, precision)

    def first_found(self, y: Array) -> Host:
        """The limbs of the keys that the decoder finds first in a y of whole numbers, if any."""
        decoder = self.decoder(y, Precision())
        decoder.until_found = True
        self._scheme.decode(decoder, self.plan.k, True)
        return decoder.x.limbs

    def decode(self, decoder: Decoder, k: int, shortcuts: bool, fill: bool) -> None:
        """Move at least the k largest entries into the decoder's x̂, as far as can be done."""
        (self._scheme.fill if fill else self._scheme.decode)(decoder, k, shortcuts)

    def names(self, decoder: Decoder, k: int, shortcuts: bool) -> Names:
        """The keys that x̂'s limbs stand for. It may be asked only once."""
        return Names(*self.short_names(decoder.x.limbs))

    def short_names(self, limbs: Host) -> tuple[Host, Host]:
        """What limbs alone tell of their keys, and which of them can be keys at all."""
        keys, valid = self.codec.decode(limbs)
        return keys, valid

    @classmethod
    def on_indices(cls, plan: Plan) -> Plan:
        """The same Φ over every integer of the keys' width, which includes each valid key."""
        return dataclasses.replace(plan, keys="index", key_bytes=None, dtype="float64")

    @classmethod
    def key_size(cls, plan: Plan) -> str:
        """How large a key may be."""
        return f"{plan.key_bits} bits each"

    @classmethod
    @abc.abstractmethod
    def facts(cls, plan: Plan) -> list[Fact]:
        """The rows of a plan's table that give its stages."""

    @classmethod
    def conditions(cls, plan: Plan) -> dict[str, bool]:
        """See `Plan.conditions`."""
        raise ValueError(f"the {plan.scheme} scheme has no expander encoding to check")

    @classmethod
    def proof(cls, plan: Plan, failure: float) -> theory.Proof:
        """See `Plan.proof`."""
        return theory.proof(plan.stages[0], plan.k, plan.n, plan.eps, failure)
