"""One GPU through CuPy: its streams, uploads, compiled modules and launches."""

import contextlib
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._matrix import Block
from .._matrix.descriptor import descriptor
from .._support.locks import new_lock
from .._support.memory import TooBig
from .._support.types import Array, Host
from . import devices, kernels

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


class Runtime:
    """Everything about a device but the algorithm."""

    def __init__(self, number: int) -> None:
        import cupy

        self.cupy, self.number = cupy, number
        processors = cupy.cuda.Device(number).attributes["MultiProcessorCount"]
        self._most_blocks = _BLOCKS_PER_PROCESSOR * processors
        self._modules: dict[tuple[str, str], Any] = {}
        self._descriptors: weakref.WeakKeyDictionary[Block, Array] = weakref.WeakKeyDictionary()
        self._last_work: dict[object, Any] = {}  # by stream: an event after our last work on it
        self._streams: set[object] = set()  # the first two that were used
        self._held: list[tuple[Any, list[Any]]] = []  # arrays, behind the event that lets them go
        self._thread = threading.local()
        self._pinned: list[_Pinned] = []
        self._lock = new_lock()

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        """Work on this device's current stream, after whatever we queued on other streams."""
        devices.require_gpu()
        cuda, outer = self.cupy.cuda, getattr(self._thread, "holding", None)
        with cuda.Device(self.number):
            stream = cuda.get_current_stream()
            with self._lock:
                if len(self._streams) < 2:
                    self._streams.add(_name_of(stream))
                self._let_go()
                for event in self._last_work.values():
                    stream.wait_event(event)
            holding: list[Any] = []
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

    def hold(self, array: Any) -> None:
        """Keep an array alive until the kernels queued in the enclosing `with` block have ended.

        Its owner would hand the memory on in the order of its own stream, which may not be ours.
        """
        self._thread.holding.append(array)

    def keep(self, array: Array) -> None:
        """`hold` for an array of our own, which is safe without that while we use one stream."""
        if len(self._streams) > 1:
            self.hold(array)

    def take(self, array: Array) -> Array:
        """An array from any device as one of this device's, without a copy if it is one."""
        if isinstance(array, np.ndarray):
            return self.upload(array)
        if array.device.id == self.number:
            return array
        with array.device:  # CuPy copies only contiguous arrays across, and orders nothing
            array = self.cupy.ascontiguousarray(array)
        array.device.synchronize()
        copy = self.cupy.asarray(array)
        self.cupy.cuda.get_current_stream().synchronize()  # before the source changes or goes
        return copy

    def upload(self, array: Host) -> Array:
        """Copy a host array in through two pinned buffers: one fills while the other is sent."""
        result = self.cupy.empty(array.shape, array.dtype)
        if not array.size:
            return result
        source = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        target, stream = result.reshape(-1).view(np.uint8), self.cupy.cuda.get_current_stream()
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
                uploaded = self.upload(descriptor(block))
                self.cupy.cuda.get_current_stream().synchronize()  # any stream may use it next
                self._descriptors[block] = uploaded
            self.keep(self._descriptors[block])
            return self._descriptors[block]

    def launch(self, kernel: str, dtype: Any, threads: int, *arguments: Any) -> None:
        """Run "file.function" on enough blocks for `threads` threads, or for the whole device.

        CuPy checks no argument: scalars must be NumPy scalars of the parameter's exact type, and
        arrays contiguous.
        """
        if not threads:
            return  # CuPy would run a grid of 0 as a grid of 1
        file, function = kernel.split(".")
        key = file, np.dtype(dtype).name
        if key not in self._modules:
            self._modules[key] = self.cupy.RawModule(
                code=kernels.source(*key), options=kernels.OPTIONS
            )
        blocks = min(-(-threads // kernels.THREADS), self._most_blocks)
        self._modules[key].get_function(function)((blocks,), (kernels.THREADS,), arguments)

    def key_table(self, count: int) -> tuple[Array, np.uint64]:
        """The slots and the mask of `key_table.cuh`, for this many keys."""
        slots = self.cupy.zeros(2 << (count - 1).bit_length(), np.uint32)
        return slots, np.uint64(len(slots) - 1)

    def combine(self, words: Array, values: Array, grid: float) -> Array:
        """Values with each key's total in one of its places, and zeros in the others."""
        count, stride = len(words), np.uint64(len(values) > 1)
        totals = self.cupy.zeros((2 if grid else 1, count), values.dtype)
        batch = words, np.int32(words.shape[1]), values, stride, np.uint64(count), np.float64(grid)
        table = self.key_table(count)
        self.launch("combine.combine_keys", values.dtype, count, *batch, *table, totals)
        return totals[0] + totals[1] if grid else totals[0]
