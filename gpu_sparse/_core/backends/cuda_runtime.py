"""One GPU through CuPy: its streams, uploads, compiled modules and launches."""

import contextlib
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..._base.locks import new_lock
from ..._base.memory import TooBig
from ..._base.types import Array, ArrayModule, Host
from ..matrix import Block
from . import devices, sources
from .protocol import Backend, Entries, Survey, to_host

PINNED_BYTES = 2**23
_PER_THREAD = 2  # cudaStreamPerThread: one pointer, but another stream in each thread
_BLOCKS_PER_PROCESSOR = 8  # 2,048 threads, which fill one; grid-stride loops do the rest


def _name_of(stream: Any) -> object:
    return threading.current_thread() if stream.ptr == _PER_THREAD else stream.ptr


class _Pinned:
    """A page-locked buffer that is filled from the front."""

    def __init__(self) -> None:
        import cupyx

        self.memory, self.used = cupyx.empty_pinned(PINNED_BYTES, np.uint8), 0
        self.sent: dict[object, Any] = {}  #: by stream, an event after its last copy from here


class Runtime(Backend):
    """Manages one GPU's memory, streams and compiled modules."""

    batch_limbs = 2**24

    def __init__(self, number: int) -> None:
        import cupy

        super().__init__("cuda", batch_cells=2**30)
        self.device, self.xp, self.number = f"cuda:{number}", cupy, number
        self.processors: int = cupy.cuda.Device(number).attributes["MultiProcessorCount"]
        self._most_blocks = _BLOCKS_PER_PROCESSOR * self.processors
        self._modules: dict[tuple[str, str, str], Any] = {}
        self._descriptors: weakref.WeakKeyDictionary[Block, Array] = weakref.WeakKeyDictionary()
        self._last_work: dict[object, Any] = {}  # by stream: an event after our last work on it
        self._streams: set[object] = set()  # the first two that were used
        self._held: list[tuple[Any, list[Array]]] = []  # arrays, behind the event that lets them go
        self._thread = threading.local()
        self._pinned: list[_Pinned] = []
        self._lock = new_lock()

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        """Work on this device's current stream, after whatever we queued on other streams."""
        devices.require_gpu()
        cuda, outer = self.xp.cuda, getattr(self._thread, "holding", None)
        with cuda.Device(self.number):
            stream = cuda.get_current_stream()
            with self._lock:
                if len(self._streams) < 2:
                    self._streams.add(_name_of(stream))
                self._let_go()
                for event in self._last_work.values():
                    stream.wait_event(event)
            holding: list[Array] = []
            self._thread.holding = holding
            try:
                yield
            except cuda.memory.OutOfMemoryError as error:
                raise TooBig(
                    f"cuda:{self.number} is out of memory ({error}). No sketch was changed; free "
                    "some memory, or move the sketch with .to('cpu')"
                ) from None
            finally:
                self._thread.holding = outer
                with self._lock:
                    event = self._last_work[_name_of(stream)] = stream.record()
                    self._held += [(event, holding)] if holding else []

    def _let_go(self) -> None:
        self._last_work = {name: e for name, e in self._last_work.items() if not e.done}
        self._held = [(event, arrays) for event, arrays in self._held if not event.done]

    def hold(self, array: Array) -> None:
        """Keep an array alive until the kernels queued in the enclosing `with` block have ended.

        Its owner would hand the memory on in the order of its own stream, which may not be ours.
        """
        self._thread.holding.append(array)

    def keep(self, array: Array) -> None:
        """Keep one of our own arrays alive for its kernels. With one stream that needs nothing."""
        if len(self._streams) > 1:
            self.hold(array)

    def borrow(self, array: Array) -> Array:
        self.hold(array)
        return self.take(array)

    def zeros(self, count: int, dtype: DTypeLike) -> Array:
        return self.xp.zeros(count, dtype)

    def copy(self, array: Array, dtype: DTypeLike) -> Array:
        ours = self.take(array)
        return ours.astype(dtype, copy=ours is array)

    def sparse(self) -> ArrayModule:
        import cupyx.scipy.sparse

        return cupyx.scipy.sparse

    def take(self, array: Array) -> Array:
        if isinstance(array, np.ndarray):
            return self.upload(array)
        if array.device.id == self.number:
            return array
        with array.device:  # CuPy copies only contiguous arrays across, and orders nothing
            array = self.xp.ascontiguousarray(array)
        array.device.synchronize()
        copy = self.xp.asarray(array)
        self.xp.cuda.get_current_stream().synchronize()  # before the source changes or goes
        return copy

    def upload(self, array: Host) -> Array:
        """Copy a host array in through two pinned buffers: one fills while the other is sent."""
        result = self.xp.empty(array.shape, array.dtype)
        if not array.size:
            return result
        source = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        target, stream = result.reshape(-1).view(np.uint8), self.xp.cuda.get_current_stream()
        with self._lock:
            for start in range(0, len(source), PINNED_BYTES):
                part = source[start : start + PINNED_BYTES]
                pinned = self._room_for(len(part))
                room = pinned.memory[pinned.used : pinned.used + len(part)]
                room[:], pinned.used = part, pinned.used + -(-len(part) // 256) * 256
                target[start : start + len(part)].set(room, stream=stream)
                pinned.sent[_name_of(stream)] = stream.record()
        return result

    def _room_for(self, size: int) -> _Pinned:
        self._pinned = self._pinned or [_Pinned(), _Pinned()]
        if self._pinned[0].used + size > len(self._pinned[0].memory):
            other = self._pinned[1]
            for event in other.sent.values():
                event.synchronize()
            other.used, other.sent = 0, {}
            self._pinned.reverse()
        return self._pinned[0]

    def descriptor(self, block: Block) -> Array:
        """The block's descriptor on this device."""
        with self._lock:
            if block not in self._descriptors:
                uploaded = self.upload(block.descriptor)
                self.xp.cuda.get_current_stream().synchronize()  # any stream may use it next
                self._descriptors[block] = uploaded
            self.keep(self._descriptors[block])
            return self._descriptors[block]

    def launch(
        self, kernel: str, dtype: DTypeLike, threads: int, *arguments: object, defines: str = ""
    ) -> None:
        """Run "file.function" on enough blocks for `threads` threads, or for the whole device.

        CuPy checks no argument: scalars must be NumPy scalars of the parameter's exact type, and
        arrays contiguous. The file is compiled once for each `dtype` and text of `defines`.
        """
        if not threads:
            return  # CuPy would run a grid of 0 as a grid of 1
        file, function = kernel.split(".")
        key = file, np.dtype(dtype).name, defines
        if key not in self._modules:
            self._modules[key] = self.xp.RawModule(
                code=sources.source(*key), options=sources.OPTIONS
            )
        blocks = min(-(-threads // sources.THREADS), self._most_blocks)
        self._modules[key].get_function(function)((blocks,), (sources.THREADS,), arguments)

    def survey(self, block: Block, y: Array, floor: float) -> Survey:
        totals = self.xp.zeros(block.cells_per_key + 1, np.uint64)
        self.survey_into(totals, block, y, floor)
        found = to_host(totals)
        return Survey(found[:-1].view(np.float64), int(found[-1]))

    def survey_into(self, totals: Array, block: Block, y: Array, floor: float) -> None:
        """Leave each table's peak, and then the number of empty cells, on the device."""
        tables, (b2, lanes) = block.cells_per_key, block.shape[2:]
        cells = y[block.rows], np.int32(tables), np.uint32(b2), np.int32(lanes), np.float64(floor)
        self.launch("survey.survey_cells", y.dtype, tables * b2, *cells, totals)

    def key_table(self, count: int) -> tuple[Array, np.uint64]:
        """The slots and the mask of `key_table.cuh`, for this many keys."""
        slots = self.xp.zeros(2 << (count - 1).bit_length(), np.uint32)
        return slots, np.uint64(len(slots) - 1)

    def combined(self, entries: Entries) -> Entries:
        """The entries on this device, with each key's total in one of its places, and zeros."""
        limbs, values, grid = self.take(entries.limbs), self.take(entries.values), entries.grid
        count, stride = len(limbs), np.uint64(len(values) > 1)
        if not entries.repeats or count < 2:
            return Entries(limbs, values)
        totals = self.xp.zeros((2 if grid else 1, count), values.dtype)
        batch = limbs, np.int32(limbs.shape[1]), values, stride, np.uint64(count), np.float64(grid)
        table = self.key_table(count)
        self.launch("combine.combine_keys", values.dtype, count, *batch, *table, totals)
        return Entries(limbs, totals[0] + totals[1] if grid else totals[0])
