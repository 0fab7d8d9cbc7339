"""A column of strings on a GPU, taken through Arrow's C device interface without a copy."""

import ctypes
import dataclasses
from typing import Any

import numpy as np

from .._base.types import Array, ArrayModule, ArrowArray

CUDA_MEMORY = (2, 13)  #: the device types of CUDA and its managed memory, in Arrow and DLPack
#: By Arrow's format string: whether it is text, and the type of its offsets.
_FORMATS = {b"u": (True, "i4"), b"U": (True, "i8"), b"z": (False, "i4"), b"Z": (False, "i8")}
_pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class ArrowDeviceArray(ctypes.Structure):
    """The C struct of that name, with its `ArrowArray` written out."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in ("length", "nulls", "offset", "count", "fields")),
        ("buffers", ctypes.POINTER(ctypes.c_void_p)),
        *((name, ctypes.c_void_p) for name in ("children", "dictionary", "release", "private")),
        ("device_id", ctypes.c_int64),
        ("device_type", ctypes.c_int32),
        ("sync_event", ctypes.POINTER(ctypes.c_void_p)),
    )

    @classmethod
    def within(cls, capsule: object) -> "ArrowDeviceArray":
        """The struct that a capsule owns."""
        return cls.from_address(_pointer_in(capsule, b"arrow_device_array"))


@dataclasses.dataclass(frozen=True)
class DeviceText:
    """Key i is the bytes from offsets[i] to offsets[i + 1] of `data`."""

    offsets: Array
    data: Array  #: its first byte alone: Arrow leaves the length to the last offset
    text: bool  #: or else bytes
    longest: int = 0  #: bytes in the longest key, once the keys have been checked
    size: int = 0  #: and in all of them

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, rows: slice) -> "DeviceText":
        start, stop, _ = rows.indices(len(self))
        return DeviceText(self.offsets[start : stop + 1], self.data, self.text)

    def to_arrow(self) -> ArrowArray:
        """A copy on the host."""
        import cupy
        import pyarrow as pa

        device = self.offsets.device
        with device:
            offsets = self.offsets.get().astype(np.int64)
            if offsets[0] < 0 or (np.diff(offsets) < 0).any():
                raise ValueError("the offsets of this Arrow column do not rise")
            first, size = int(offsets[0]), int(offsets[-1] - offsets[0])
            data = _borrowed(cupy, self.data.data.ptr + first, size, "u1", self, device.id).get()
        buffers = [None, pa.py_buffer(offsets - first), pa.py_buffer(data)]
        kind = pa.large_string() if self.text else pa.large_binary()
        return pa.Array.from_buffers(kind, len(self), buffers)


def from_cudf(data: Any) -> Any:
    """A cuDF column as something that shows its memory. Anything else stays as it is."""
    if not hasattr(type(data), "to_pylibcudf") or hasattr(data, "columns"):
        return data
    if (categories := getattr(data.dtype, "categories", None)) is not None:
        data = data.astype(categories.dtype)
    if getattr(data.dtype, "kind", "O") not in "OUT":
        return data
    # Only the column within has Arrow's interface, and it exports a slice as if it began at 0.
    column = data.to_pylibcudf()[0]
    column = data.copy(deep=True).to_pylibcudf()[0] if column.offset() else column
    return data.to_arrow() if column.offset() else column


def is_arrow_on_device(data: object) -> bool:
    """Whether this offers Arrow's device interface, and is not known to be on the host."""
    others = ("__dlpack_device__", "__cuda_array_interface__", "__array__")
    return hasattr(data, "__arrow_c_device_array__") and not getattr(
        data, "is_cpu", any(hasattr(data, name) for name in others)
    )


def import_text(data: Any, name: str) -> "DeviceText | ArrowArray":
    """A `DeviceText`, which is ready on CuPy's current stream; or an Arrow array of the host's."""
    schema, capsule = data.__arrow_c_device_array__()
    array = ArrowDeviceArray.within(capsule)
    if array.device_type == 1 or not array.length:
        import pyarrow as pa

        return pa.array(data if array.length else [], None if array.length else pa.int64())
    form = ctypes.c_char_p.from_address(_pointer_in(schema, b"arrow_schema")).value
    if array.device_type not in CUDA_MEMORY or form not in _FORMATS:
        raise TypeError(
            f"{name} in Arrow's layout on a device must be strings or binary on a CUDA device; "
            "pass numbers through DLPack"
        )
    if array.nulls and array.buffers[0]:
        raise ValueError(f"{name} has {'a' if array.nulls > 0 else 'perhaps a'} missing entry")
    cupy, (text, dtype), number = require_cupy(), _FORMATS[form], array.device_id
    with cupy.cuda.Device(number):
        if array.sync_event:
            stream = cupy.cuda.get_current_stream()
            cupy.cuda.runtime.streamWaitEvent(stream.ptr, array.sync_event[0])
        first = array.buffers[1] + array.offset * np.dtype(dtype).itemsize
        owner = capsule, data
        offsets = _borrowed(cupy, first, array.length + 1, dtype, owner, number)
        start = array.buffers[2] or first  # keys that are all empty need no data
        return DeviceText(offsets, _borrowed(cupy, start, 1, "u1", owner, number), text)


def require_cupy() -> ArrayModule:
    """CuPy, for input that is on a GPU."""
    try:
        import cupy
    except ImportError:
        raise TypeError(
            "an array on a GPU needs CuPy: install the cuda12 or cuda13 extra"
        ) from None
    return cupy


def _borrowed(
    cupy: ArrayModule, address: int, count: int, dtype: str, owner: object, device: int
) -> Array:
    memory = cupy.cuda.UnownedMemory(address, count * np.dtype(dtype).itemsize, owner, device)
    return cupy.ndarray((count,), dtype, cupy.cuda.MemoryPointer(memory, 0))
