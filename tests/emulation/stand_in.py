"""The modules `cupy` and `cupyx`, with only what gpu_sparse uses, all checked against CuPy."""

import contextlib
import importlib.util
import inspect
import sys
import types
from pathlib import Path
from unittest import mock

import cupy as real
import cupyx.scipy.sparse
import numpy as np
import scipy.sparse

from gpu_sparse import _backends
from gpu_sparse._sketch import placement

from . import modules
from .arrays import (
    Device,
    Machine,
    OutOfMemoryError,
    State,
    forward,
    ndarray,
    require_in_cupy,
    unwrap,
    wrap,
)

FUNCTIONS = (
    "add arange ascontiguousarray broadcast_to concatenate divide full isfinite multiply ones rint "
    "sort subtract unique where zeros"
)


def _real_linalg():
    """The file that defines cupyx's LinearOperator. Its package would need cuBLAS to import."""
    path = Path(cupyx.scipy.sparse.__file__).with_name("linalg") / "_interface.py"
    spec = importlib.util.spec_from_file_location("cupyx.scipy.sparse.linalg", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


REAL_LINALG = _real_linalg()


class Event:
    def __init__(self, stream):
        self._stream, self._sent, stream.sending = stream, stream.sending, []

    @property
    def done(self):
        return False  # the slowest device there could be

    def synchronize(self):
        while self._sent:
            self._sent.pop().flags.writeable = True


class Stream:
    def __init__(self, non_blocking=False, ptds=False):
        self.sending, self._per_thread = [], ptds

    @property
    def ptr(self):
        return 2 if self._per_thread else id(self)

    def record(self):
        return Event(self)

    def wait_event(self, event):
        State.machine.waits.append((self, event._stream))

    def synchronize(self):
        pass

    def __enter__(self):
        self._outer, State.machine.stream = State.machine.stream, self
        return self

    def __exit__(self, *error):
        State.machine.stream = self._outer


class RawModule:
    def __init__(self, *, code, options):
        require_in_cupy(real, "RawModule", ["code", "options"])
        self._code = State.machine.edit(code) if State.machine.edit else code

    def get_function(self, name):
        def kernel(grid, block, arguments):
            machine, library = State.machine, modules.build(self._code)
            atomics = modules.launch(library, name, grid, block, unwrap(arguments), machine.reverse)
            machine.launches.append((name, machine.device, machine.stream, atomics))

        return kernel


class Pinned(np.ndarray):
    """Page-locked memory. It is the base of all its slices."""

    pinned = True


class csc_matrix:
    def __init__(self, arg1, shape):
        require_in_cupy(cupyx.scipy.sparse, "csc_matrix", ["shape"])
        if arg1[0].dtype.kind not in "fc" or any(part.ndim != 1 for part in arg1):
            raise ValueError("cupyx takes one-dimensional arrays and has no integer data")
        self._parts, self._host = arg1, scipy.sparse.csc_matrix(unwrap(arg1), shape=shape)

    @property
    def T(self):
        transposed = object.__new__(csc_matrix)
        transposed._host = self._host.T
        return transposed

    def get(self):
        return self._host

    def __matmul__(self, other):
        return wrap(self._host @ unwrap(other))


class LinearOperator:
    def __init__(self, shape, **functions):
        require_in_cupy(REAL_LINALG, "_CustomLinearOperator", functions)
        self.shape = shape
        vars(self).update(functions)


def empty(shape, dtype):
    """Fresh device memory is not zero."""
    array = np.empty(shape, dtype)
    array.reshape(-1).view(np.uint8)[:] = 1 if array.dtype == bool else 0xA5
    return wrap(array)


def asarray(a):
    if isinstance(a, ndarray):
        if a.device.id != State.machine.device and not a.host.flags.forc:
            raise NotImplementedError("CuPy cannot copy non-contiguous array between devices.")
        return a if a.device.id == State.machine.device else wrap(a.host.copy())
    State.machine.uploaded += np.asarray(a).nbytes
    return wrap(np.array(a))


def _module(original, **members):
    """A module with these members, each of which CuPy's must have, methods and all."""
    for name, member in members.items():
        require_in_cupy(original, name)
        if inspect.isclass(member):
            for attribute in vars(member):
                if not attribute.startswith("_") and attribute != "ptr":  # set on instances
                    require_in_cupy(getattr(original, name), attribute)
    module = types.ModuleType(original.__name__)
    vars(module).update(members, __version__=real.__version__)
    return module


def _modules():
    runtime = _module(
        real.cuda.runtime,
        getDeviceCount=lambda: 2,
        getDevice=lambda: State.machine.device,
        getDeviceProperties=lambda number: {"name": b"Emulator", "major": 0, "minor": 0},
        driverGetVersion=lambda: 0,
        runtimeGetVersion=lambda: 0,
    )
    cuda = _module(
        real.cuda,
        Device=Device,
        Event=Event,
        Stream=Stream,
        get_current_stream=lambda: State.machine.stream,
        memory=_module(real.cuda.memory, OutOfMemoryError=OutOfMemoryError),
        runtime=runtime,
    )
    cupy = _module(
        real,
        ndarray=ndarray,
        RawModule=RawModule,
        cuda=cuda,
        empty=empty,
        asarray=asarray,
        from_dlpack=lambda array: array.__dlpack__(),
        **{name: forward(getattr(np, name), real, name) for name in FUNCTIONS.split()},
    )
    linalg = _module(REAL_LINALG, LinearOperator=LinearOperator)
    sparse = _module(cupyx.scipy.sparse, csc_matrix=csc_matrix)
    scipy_x = _module(cupyx.scipy, sparse=sparse)
    extras = _module(cupyx, scipy=scipy_x, empty_pinned=lambda shape, dtype: Pinned(shape, dtype))
    return {module.__name__: module for module in (cupy, extras, scipy_x, sparse, linalg)}


def _forget_devices():
    placement.gpu_backend.cache_clear()
    placement._automatic.cache_clear()
    _backends.devices.why_no_gpu.cache_clear()


@contextlib.contextmanager
def emulated(**settings):
    """Within this block, `import cupy` gives the stand-in. Yields its `Machine`."""
    machine, fakes = Machine(stream=Stream(), **settings), _modules()
    originals = {name: sys.modules[name] for name in fakes if name in sys.modules}
    _forget_devices()
    sys.modules.update(fakes)
    try:
        with mock.patch.object(State, "machine", machine):
            yield machine
    finally:
        for name in fakes:
            del sys.modules[name]
        sys.modules.update(originals)
        _forget_devices()
