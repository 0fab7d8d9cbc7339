"""A backend owns arrays. Each family of Φ has kernels for each backend."""

import abc
import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from ..._base.extension import native
from ..._base.threads import get_threads
from ..._base.types import Array, ArrayModule, Column, Host
from ..._columns.columns import Parts, is_device
from ..._columns.device_text import DeviceText
from ..._columns.values import Tally, widened
from ..matrix.block import Block, lane_mean

_COPY_ROWS = 2**22  # between chances for Ctrl-C


class Entries(NamedTuple):
    """Keys and values to add to y."""

    limbs: Array  #: or on the way through a `Phi`, any batch that it has encoded
    values: Array  #: one for each key, or one for all
    repeats: bool = False  #: whether a key may come twice
    grid: float = 0.0  #: from `summing_grid`, to sum a key's repeats without error
    whole: bool = False  #: whether the values are known to be integers whose sums int64 holds


class Estimates(NamedTuple):
    """Estimates of a batch of keys, on the host."""

    values: Host
    positive: Host  #: how many of a key's sign-corrected lanes are above zero
    negative: Host


class Survey(NamedTuple):
    """How large the cells of a block are. A cell's size is the mean magnitude of its lanes."""

    peaks: Host  #: the largest size in each table
    empty: int  #: the cells no larger than the floor


class Inspection(NamedTuple):
    """What a device found in a batch of its own arrays."""

    good: bool  #: whether the sketch can take every key and value
    tally: Tally
    longest: int  #: bytes in the longest string
    size: int  #: and in all of them


class Stager(Protocol):
    """Native tables that keep whole weights between calls, until they are added to y."""

    weight: Any  #: the native summary of all that it has taken

    def take(self, inbox: object) -> None:
        """Move the rows of a closed native inbox here."""


class Staging(NamedTuple):
    """How a Φ stages small batches."""

    make: Callable[[], Stager]
    rows: int  #: the most that a stager should be given at once
    key_bytes: int  #: and the most bytes of long keys
    least_rows: int  #: fewer than these do not repay making a stager
    most_mass: float  #: that one stager may take


def rank_scale(peak: float) -> float:
    """A power of two that brings cells of size up to `peak` well inside float32's range."""
    return math.ldexp(1.0, min(1000, 100 - math.frexp(peak)[1]))


class Backend:
    """A device's arrays. This class serves the host, and a GPU has a subclass."""

    chosen = False  #: set on a CPU that was asked for by name, which a pickle remembers
    xp: ArrayModule = np  #: the array module
    batch_limbs = 2**22  #: 8-byte limbs in one call, counting three for a key besides its own

    def __init__(self, kind: str, batch_cells: int) -> None:
        self.kind = kind  #: which kernels it runs: "numpy", "cpu" or "cuda"
        self.device = kind  #: the name that `Sketch(device=...)` takes
        self.batch_cells = batch_cells  #: cell updates in a call that still lets Ctrl-C through

    def session(self) -> contextlib.AbstractContextManager[object]:
        """The context in which this backend's arrays may be used."""
        return contextlib.nullcontext()

    def zeros(self, count: int, dtype: DTypeLike) -> Array:
        """A new array that starts on a cache line, so that no cell straddles two."""
        size = count * np.dtype(dtype).itemsize
        memory = np.zeros(size + 64, np.uint8)
        start = -memory.ctypes.data % 64
        return memory[start : start + size].view(dtype)

    def copy(self, array: Array, dtype: DTypeLike) -> Array:
        """A copy of a flat array from any device, as `dtype`."""
        result = self.zeros(len(array), dtype)
        for start in range(0, len(array), _COPY_ROWS):
            result[start : start + _COPY_ROWS] = self.take(array[start : start + _COPY_ROWS])
        return result

    def take(self, array: Array) -> Array:
        """An array from any device as one of this backend's, without a copy if it is one."""
        return to_host(array)

    def borrow(self, array: Array) -> Array:
        """`take` for a user's array, which must outlive the work that reads it."""
        return self.take(array)

    def readable(self, column: Column) -> Column:
        """A batch of a user's column: numbers of a GPU on this device, and strings on the host."""
        if isinstance(column, DeviceText):
            return column.to_arrow()
        if isinstance(column, Parts):
            return Parts(list(map(self.readable, column.columns)))
        return self.borrow(column) if is_device(column) else column

    def keep(self, array: Array) -> None:
        """Have one of our own arrays outlive the kernels that are queued to use it."""

    def survey(self, block: Block, y: Array, floor: float) -> Survey:
        """The sizes of a block's cells."""
        tables, peaks = y[block.rows].reshape(-1, *block.shape[2:]), np.empty(block.cells_per_key)
        if self.kind == "cpu":
            return Survey(peaks, native.survey(tables, floor, peaks, get_threads()))
        sizes = np.stack([lane_mean(abs(table.astype(np.float64))) for table in tables])
        return Survey(sizes.max(axis=1), int((sizes <= floor).sum()))

    def can_inspect(self, column: Column) -> bool:
        """Whether this is a column for `inspect`."""
        return False

    def inspect(
        self, batches: list[tuple[Column, Column]], limits: tuple[int, int], integral: bool
    ) -> list[Inspection]:
        """Check batches of keys and values, where either may be `None`, and wait only once."""
        raise NotImplementedError

    def packed(
        self, columns: list[Column], places: list[tuple[int, int]], width: int
    ) -> Array | None:
        """Unsigned integers of a GPU as limbs, by their shifts and bits. None if one is bad."""
        return None

    def padded(self, keys: DeviceText, width: int) -> Array:
        """Inspected strings as the limbs of `TextCodec` or `BytesCodec`."""
        raise NotImplementedError

    def sparse(self) -> ArrayModule:
        """The sparse matrix module."""
        import scipy.sparse

        return scipy.sparse


class Kernels(abc.ABC):
    """What every family does on a backend. `y` is always all the measurements, flat.

    Limbs and values may be host arrays or the backend's own. Values are int64 for an int64 `y`
    and float64 otherwise. Integer arithmetic wraps; callers guard against overflow.
    """

    takes_integers = False  #: whether `whole` values may be int64 for a y of floats too

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    @abc.abstractmethod
    def accumulate(self, blocks: tuple[Any, ...], y: Array, entries: Entries) -> int:
        """y += Φ·x. With a grid, returns a bound on how many times any one key was added to y."""

    @abc.abstractmethod
    def estimate(self, block: Any, y: Array, limbs: Host, bias: Host) -> Estimates:
        """Estimate the keys, with `bias` (of the values' type) first added to each lane."""

    def trial(self, block: Any, y: Array, scale: float, limbs: Host) -> dict[str, list[Host]]:
        """What the family's other kernels make of a y with these keys, to compare backends."""
        return {}

    def dense_batch(self, blocks: tuple[Any, ...]) -> int:
        """Entries of a vector on the device that are worth taking at once, if that is very many."""
        return 0

    def accumulate_range(self, blocks: tuple[Any, ...], y: Array, entries: Entries) -> int:
        """`accumulate` for a `range` of keys of one limb, whose values may also be float32."""
        limbs, values = self._nonzero(*entries[:2])
        values = widened(values, y.dtype == np.int64)
        return self.accumulate(blocks, y, Entries(limbs, values, whole=entries.whole))

    def _nonzero(self, keys: range, values: Array) -> tuple[Array, Array]:
        nonzero = values != 0
        if np.count_nonzero(nonzero) >= 0.8 * len(values):
            return np.arange(keys.start, keys.stop).view(np.uint64)[:, None], values
        index = np.flatnonzero(nonzero)
        return (index + keys.start).view(np.uint64)[:, None], values.take(index)


def to_host(array: Array) -> Host:
    """A NumPy or CuPy array as a NumPy array."""
    return array if isinstance(array, np.ndarray) else np.asarray(array.get())
