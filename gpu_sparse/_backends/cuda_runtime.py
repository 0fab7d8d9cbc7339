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
from . import kernels

PINNED_BYTES = 2**23
_PER_THREAD = 2  # cudaStreamPerThread: one pointer, but another stream in each thread
_BLOCKS_PER_PROCESSOR = 8  # 2,048 threads, which fill one; grid-stride loops do the rest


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
        self._pinned: list[tuple[Host, Any]] = []  # buffers, each with the event that frees it
        self._lock = new_lock()

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        """Work on this device's current stream, after whatever we queued on other streams."""
        cuda = self.cupy.cuda
        with cuda.Device(self.number):
            stream = cuda.get_current_stream()
            name = threading.current_thread() if stream.ptr == _PER_THREAD else stream.ptr
            with self._lock:
                self._last_work = {key: e for key, e in self._last_work.items() if not e.done}
                for key, event in self._last_work.items():
                    if key != name:
                        stream.wait_event(event)
            try:
                yield
            except cuda.memory.OutOfMemoryError as error:
                raise TooBig(
                    f"cuda:{self.number} is out of memory ({error}). No sketch was changed; free "
                    "some memory, or move the sketch with .to('cpu')"
                ) from None
            finally:
                with self._lock:
                    self._last_work[name] = stream.record()

    def take(self, array: Array) -> Array:
        """An array from any device as one of this device's, without a copy if it is one."""
        if isinstance(array, np.ndarray):
            return self.upload(array)
        if array.device.id == self.number:
            return array
        with self.cupy.cuda.Device(array.device.id):  # CuPy copies only contiguous arrays across
            array = self.cupy.ascontiguousarray(array)
        array.device.synchronize()
        return self.cupy.asarray(array)

    def upload(self, array: Host) -> Array:
        """Copy a host array in through two pinned buffers: one fills while the other is sent."""
        import cupyx

        result = self.cupy.empty(array.shape, array.dtype)
        if not array.size:
            return result
        source = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        target, stream = result.reshape(-1).view(np.uint8), self.cupy.cuda.get_current_stream()
        with self._lock:
            while len(self._pinned) < 2:
                self._pinned.append((cupyx.empty_pinned(PINNED_BYTES, np.uint8), stream.record()))
            for start in range(0, len(source), PINNED_BYTES):
                part = source[start : start + PINNED_BYTES]
                buffer, sent = self._pinned[0]
                sent.synchronize()
                buffer[: len(part)] = part
                target[start : start + len(part)].set(buffer[: len(part)], stream=stream)
                self._pinned = [self._pinned[1], (buffer, stream.record())]
        return result

    def descriptor(self, block: Block) -> Array:
        """The block's descriptor on this device."""
        with self._lock:
            if block not in self._descriptors:
                uploaded = self.upload(descriptor(block))
                self.cupy.cuda.get_current_stream().synchronize()  # any stream may use it next
                self._descriptors[block] = uploaded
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

    def combine(self, words: Array, values: Array, dtype: Any, grid: float) -> Array:
        """Values with each key's total in one of its places, and zeros in the others."""
        count, stride = len(words), np.uint64(len(values) > 1)
        slots = self.cupy.zeros(2 << (count - 1).bit_length(), np.uint32)
        totals = self.cupy.zeros((2 if grid else 1, count), values.dtype)
        batch = words, np.int32(words.shape[1]), values, stride, np.uint64(count), np.float64(grid)
        table = slots, np.uint64(len(slots) - 1), totals
        self.launch("accumulate.combine_keys", dtype, count, *batch, *table)
        return totals[0] + totals[1] if grid else totals[0]
