"""Device arrays of the stand-in: NumPy inside, with CuPy's refusals and a few more."""

import dataclasses
import functools
import inspect
import operator
import re
import weakref

import cupy as real
import numpy as np


@dataclasses.dataclass
class Machine:
    """The state of two emulated GPUs, and a log of what was done to them."""

    reverse: bool = False  #: run threads and blocks in falling order
    edit: object = None  #: changes a kernel's source before it is compiled
    capacity: float = float("inf")  #: bytes of device memory
    allocations_left: float = float("inf")
    device: int = 0
    stream: object = None
    in_use: int = 0
    peak: int = 0
    uploaded: int = 0
    downloaded: int = 0
    launches: list = dataclasses.field(default_factory=list)  #: (name, device, stream, atomics)
    waits: list = dataclasses.field(
        default_factory=list
    )  #: (stream, the stream that it waited for)


class State:
    machine = Machine()


class OutOfMemoryError(MemoryError):
    pass


def require_in_cupy(owner, name, keywords=()):
    """Fail unless the installed CuPy has this name and it takes these keywords."""
    found = getattr(owner, name)
    for keyword in keywords:
        assert keyword in _keywords(found), f"CuPy's {name} has no keyword {keyword}"


@functools.cache
def _keywords(function):
    if isinstance(function, real.ufunc):
        return {"out", "dtype", "casting"}
    if inspect.isclass(function) and inspect.isfunction(function.__init__):
        inits = (base.__init__ for base in function.__mro__)
        return {name for init in inits for name in inspect.signature(init).parameters}
    try:
        names = set(inspect.signature(function).parameters)
        if names - {"self", "args", "kwargs"}:
            return names
    except (TypeError, ValueError):
        pass
    return set(re.findall(r"\w+", function.__doc__.strip().splitlines()[0]))  # Cython's signature


def unwrap(value):
    """Operands as NumPy objects. Host arrays and other devices' arrays are refused."""
    if isinstance(value, ndarray):
        if value.device.id != State.machine.device:
            raise ValueError(f"an array of device {value.device.id} was used on another device")
        return value.host
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was mixed into device code")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value


def wrap(value, parent=None):
    """A NumPy result as device arrays. Like CuPy, a reduction gives an array of no dimensions."""
    if isinstance(value, tuple):
        return tuple(map(wrap, value))
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if parent is not None and value is parent.host:
        return parent
    is_view = parent is not None and (not value.size or np.may_share_memory(value, parent.host))
    return ndarray(np.asarray(value), parent if is_view else None)


def forward(function, owner, name):
    """A NumPy function or method that works on device arrays, checked against CuPy's."""

    def call(*arguments, **keywords):
        require_in_cupy(owner, name, keywords)
        result = function(*unwrap(arguments), **{k: unwrap(v) for k, v in keywords.items()})
        first = arguments[0] if isinstance(arguments[0], ndarray) else None
        return wrap(result, keywords.get("out", first))

    return call


class Device:
    def __init__(self, device=None):
        self.id = State.machine.device if device is None else device

    @property
    def attributes(self):
        return {"MultiProcessorCount": 1}

    def synchronize(self):
        pass

    def __enter__(self):
        self._outer, State.machine.device = State.machine.device, self.id
        return self

    def __exit__(self, *error):
        State.machine.device = self._outer


def _release(machine, size):
    machine.in_use -= size


class ndarray:
    __array_ufunc__ = None

    def __init__(self, host, parent=None):
        machine = State.machine
        if host.dtype.kind not in "biufc":
            raise TypeError(f"CuPy has no arrays of {host.dtype}")
        if parent is None:
            machine.allocations_left -= 1
            if machine.in_use + host.nbytes > machine.capacity or machine.allocations_left == -1:
                raise OutOfMemoryError(f"Out of memory allocating {host.nbytes:,} bytes")
            machine.in_use += host.nbytes
            machine.peak = max(machine.peak, machine.in_use)
            weakref.finalize(self, _release, machine, host.nbytes)
        self.host, self._parent = host, parent
        self.device = parent.device if parent is not None else Device()

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        if name in ("shape", "dtype", "size", "ndim", "nbytes"):
            require_in_cupy(real.ndarray, name)
            return getattr(self.host, name)
        if name in ("reshape", "view"):  # these touch no device
            require_in_cupy(real.ndarray, name)
            return lambda *arguments: wrap(getattr(self.host, name)(*arguments), self)
        if name in ("astype", "max", "min", "sum", "any", "all", "argmax", "nonzero", "item"):
            return functools.partial(forward(getattr(np.ndarray, name), real.ndarray, name), self)
        raise AttributeError(name)

    def get(self):
        State.machine.downloaded += self.host.nbytes
        return self.host.copy()

    def set(self, arr, stream=None):
        """An asynchronous copy: its source stays locked until an event says that it has ended."""
        require_in_cupy(real.ndarray, "set", ["stream"])
        assert arr.shape == self.shape and arr.dtype == self.dtype and self.host.flags.c_contiguous
        assert arr.base is not None and getattr(arr.base, "pinned", False), (
            "the source is not pinned"
        )
        unwrap(self)[...] = arr
        State.machine.uploaded += arr.nbytes
        arr.base.flags.writeable = False
        stream.sending.append(arr.base)

    def __len__(self):
        return len(self.host)

    def __getitem__(self, index):
        return wrap(self.host[unwrap(index)], self)

    def __setitem__(self, index, value):
        unwrap(self)[unwrap(index)] = unwrap(value)

    def __bool__(self):
        return bool(self.host)

    def __int__(self):
        return int(self.host)

    def __float__(self):
        return float(self.host)


def _define_operators():
    def define(name, function):
        setattr(ndarray, f"__{name}__", forward(function, real.ndarray, f"__{name}__"))

    for name in ("add", "sub", "mul", "and", "or", "xor", "lshift", "rshift"):
        function = getattr(operator, f"__{name}__")
        define(name, function)
        define(f"r{name}", lambda a, b, function=function: function(b, a))
    for name in ("iadd", "lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
        define(name, getattr(operator, name))


_define_operators()
