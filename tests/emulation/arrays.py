"""Device arrays of the stand-in: NumPy inside, with CuPy's refusals and a few more."""

import functools
import math
import operator

import numpy as np

from .machine import Device, State

#: CuPy must wait for the device to know the size of these results.
WAITING = ("nonzero", "unique")


def unwrap(value, used):
    """Operands as NumPy objects, whose allocations are added to `used`.

    Host arrays and other devices' arrays are refused.
    """
    if isinstance(value, ndarray):
        if value.device.id != State.machine.current.device:
            raise ValueError(f"an array of device {value.device.id} was used on another device")
        used.append(value.allocation)
        return value.host
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was mixed into device code")
    if isinstance(value, list | tuple):
        return type(value)(unwrap(item, used) for item in value)
    return value


def queue(action, used):
    """One of CuPy's own operations."""
    State.machine.cost.operations += 1
    State.machine.push(action, used)


def later(like, compute, used=()):
    """A new array with the shape and type of `like`, which gets `compute()` in its turn."""
    result = ndarray(np.shape(like), like.dtype)
    queue(lambda host=result.host: np.copyto(host, compute()), [*used, result.allocation])
    return result


def wait():
    State.machine.stream().synchronize()


def forward(function, name):
    """A NumPy function or method that works on device arrays."""

    def call(*arguments, **keywords):
        first, used = arguments[0], []
        hosts, options = unwrap(arguments, used), {k: unwrap(v, used) for k, v in keywords.items()}
        compute = functools.partial(function, *hosts, **options)
        if "out" in keywords or name == "__iadd__" or function is np.ndarray.sort:
            queue(compute, used)
            return keywords.get("out", first)
        if name in WAITING:
            wait()
        with np.errstate(all="ignore"):
            trial = compute()  # on whatever the memory holds now, for its shape and type
        if isinstance(trial, tuple):
            return tuple(later(part, lambda part=part: part) for part in trial)
        if isinstance(first, ndarray) and (
            trial is hosts[0] or np.may_share_memory(trial, hosts[0])
        ):
            return first if trial is hosts[0] else first._view(trial)
        return later(trial, compute, used)

    return call


class UnownedMemory:
    def __init__(self, ptr, size, owner, device_id=-1):
        found = [
            a
            for a in State.machine.allocations
            if a.device == device_id and 0 <= ptr - a.bytes.ctypes.data <= len(a.bytes) - size
        ]
        if not found:
            raise ValueError(f"device {device_id} has no such memory")
        self.ptr, self._allocation, self._owner = ptr, found[0], owner


class MemoryPointer:
    def __init__(self, mem, offset):
        self.mem, self.ptr = mem, mem.ptr + offset


class ndarray:
    """`host` is what the device's memory holds now, not what queued work will make of it."""

    __array_ufunc__ = None

    def __init__(self, shape, dtype=float, memptr=None):
        dtype, shape = np.dtype(dtype), shape if isinstance(shape, tuple) else (shape,)
        if dtype.kind not in "biufc":
            raise TypeError(f"CuPy has no arrays of {dtype}")
        size, start = math.prod(shape) * dtype.itemsize, 0
        if memptr is None:
            self.allocation, self._owner = State.machine.allocate(size)
        else:
            self.allocation, self._owner = memptr.mem._allocation, memptr.mem._owner
            start = memptr.ptr - self.allocation.bytes.ctypes.data
        self.host = self.allocation.bytes[start : start + size].view(dtype).reshape(shape)

    def _view(self, host):
        view = object.__new__(ndarray)
        view.host, view.allocation, view._owner = host, self.allocation, self._owner
        return view

    @property
    def device(self):
        return Device(self.allocation.device)

    @property
    def data(self):
        pointer = object.__new__(MemoryPointer)
        pointer.ptr = self.host.ctypes.data
        return pointer

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        if name in ("shape", "dtype", "size", "ndim", "nbytes", "strides"):
            return getattr(self.host, name)
        if name in ("astype", "max", "min", "sum", "any", "all", "argmax", "nonzero", "sort"):
            return functools.partial(forward(getattr(np.ndarray, name), name), self)
        raise AttributeError(name)

    def view(self, dtype):
        return self._view(self.host.view(dtype))

    def reshape(self, *shape):
        reshaped = self.host.reshape(*shape)
        if not self.size or np.may_share_memory(reshaped, self.host):
            return self._view(reshaped)
        return forward(np.ndarray.reshape, "reshape")(self, *shape)

    def get(self):
        with self.device:
            wait()
        State.machine.cost.downloaded += self.host.nbytes
        return self.host.copy()

    def item(self):
        return self.get().item()

    def set(self, arr, stream=None):
        """An asynchronous copy, which reads its source only when it runs."""
        assert arr.shape == self.shape and arr.dtype == self.dtype and self.host.flags.c_contiguous
        assert getattr(arr, "pinned", False), "the source is not pinned"
        target = unwrap(self, used := [])
        State.machine.cost.uploaded += arr.nbytes
        State.machine.push(lambda: np.copyto(target, arr), used, stream.queue)

    def __len__(self):
        return len(self.host)

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if not any(isinstance(part, ndarray | np.ndarray) for part in parts):
            whole = any(part is ... for part in parts)
            return self._view(self.host[parts if whole else (*parts, ...)])
        source, parts = unwrap((self, parts), used := [])
        if any(getattr(part, "dtype", None) == np.dtype(bool) for part in parts):
            wait()
            like = source[parts]
        else:
            like = source[tuple(0 * p if isinstance(p, np.ndarray) else p for p in parts)]
        return later(like, lambda: source[parts], used)

    def __setitem__(self, index, value):
        queue(functools.partial(operator.setitem, *unwrap((self, index, value), used := [])), used)

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())


def _define_operators():
    def define(name, function):
        setattr(ndarray, f"__{name}__", forward(function, f"__{name}__"))

    for name in ("add", "sub", "mul", "mod", "and", "or", "xor", "lshift", "rshift"):
        function = getattr(operator, f"__{name}__")
        define(name, function)
        define(f"r{name}", lambda a, b, function=function: function(b, a))
    for name in ("iadd", "lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
        define(name, getattr(operator, name))


_define_operators()
