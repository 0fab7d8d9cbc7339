"""The modules `cupy` and `cupyx`, with only what gpu_sparse uses, over streams that put off work.

That the library uses CuPy rightly is tested under the real one, by `mock_runtime`.
"""

import contextlib
import sys
import types
from unittest import mock

import numpy as np
import scipy.sparse

from gpu_sparse._core.backends import devices
from gpu_sparse._sketches import placement, selfcheck

from . import modules
from .arrays import (
    MemoryPointer,
    UnownedMemory,
    forward,
    later,
    ndarray,
    unwrap,
    wait,
)
from .machine import Device, Event, Machine, OutOfMemoryError, State, Stream

FUNCTIONS = (
    "add arange argsort ascontiguousarray bincount broadcast_to concatenate cumsum divide full "
    "isfinite multiply ones rint sort subtract unique where zeros"
)
EVENTS = {}  #: by pointer, those that a test has handed to the library


class RawModule:
    def __init__(self, *, code, options):
        self._code = State.machine.edit(code) if State.machine.edit else code

    def get_function(self, name):
        def kernel(grid, block, arguments):
            machine, used = State.machine, []
            library = modules.build(self._code, machine.traced)
            cells = modules.checked(library, name, grid, block, unwrap(arguments, used))
            memory, counts = [a.bytes for a in used], machine.cost.kernels[name]
            settings = machine.reverse, machine.traced
            machine.push(
                lambda: counts.update(
                    modules.run(library, name, grid, block, cells, memory, *settings)
                ),
                used,
            )
            counts["launches"] += 1
            machine.launches.append((name, machine.current.device, machine.stream().ptr))

        return kernel


class Pinned(np.ndarray):
    """Page-locked memory."""

    pinned = True


class csc_matrix:
    def __init__(self, arg1, shape):
        if arg1[0].dtype.kind not in "fc" or any(part.ndim != 1 for part in arg1):
            raise ValueError("cupyx takes one-dimensional arrays and has no integer data")
        wait()
        self._parts = arg1
        self._host = scipy.sparse.csc_matrix(unwrap(arg1, []), shape=shape, copy=True)

    @property
    def T(self):
        transposed = object.__new__(csc_matrix)
        transposed._host = self._host.T
        return transposed

    def get(self):
        return self._host

    def __matmul__(self, other):
        operand, matrix = unwrap(other, used := []), self._host
        like = np.empty((matrix.shape[0], *other.shape[1:]), np.result_type(matrix.dtype, operand))
        return later(like, lambda: matrix @ operand, used)


class LinearOperator:
    """As cupyx's, for a subclass that defines the products."""

    def __init__(self, dtype, shape):
        self.dtype, self.shape = dtype, shape

    def matvec(self, x):
        return self._matvec(x)

    def rmatvec(self, y):
        return self._rmatvec(y)

    def matmat(self, x):
        return self._matmat(x)

    def rmatmat(self, y):
        return self._rmatmat(y)


def asarray(a):
    if not isinstance(a, ndarray):
        staged = np.array(a)
        State.machine.cost.uploaded += staged.nbytes
        return later(staged, lambda: staged)
    if a.device.id == State.machine.current.device:
        return a
    if not a.host.flags.forc:
        raise NotImplementedError("CuPy cannot copy non-contiguous array between devices.")
    return later(a.host, lambda host=a.host: host, [a.allocation])  # on this device's stream


def from_dlpack(array):
    """The producer is told of the current stream of its own device."""
    with Device(array.__dlpack_device__()[1]):
        return array.__dlpack__(stream=State.machine.stream())


def _device_count():
    State.machine.start()
    return 2


def _stream_wait_event(stream, event):
    assert stream == State.machine.stream().ptr
    State.machine.stream().wait_event(EVENTS.pop(event))


def _module(name, **members):
    module = types.ModuleType(name)
    vars(module).update(members, __version__="14.1.0")
    return module


def _modules():
    runtime = _module(
        "cupy.cuda.runtime",
        getDeviceCount=_device_count,
        streamWaitEvent=_stream_wait_event,
        getDevice=lambda: State.machine.current.device,
        getDeviceProperties=lambda number: {"name": b"Emulator", "major": 0, "minor": 0},
        driverGetVersion=lambda: 0,
        runtimeGetVersion=lambda: 0,
    )
    cuda = _module(
        "cupy.cuda",
        Device=Device,
        Event=Event,
        Stream=Stream,
        get_current_stream=lambda: State.machine.stream(),
        MemoryPointer=MemoryPointer,
        UnownedMemory=UnownedMemory,
        memory=_module("cupy.cuda.memory", OutOfMemoryError=OutOfMemoryError),
        runtime=runtime,
    )
    cupy = _module(
        "cupy",
        ndarray=ndarray,
        RawModule=RawModule,
        cuda=cuda,
        empty=lambda shape, dtype: ndarray(shape, dtype),
        asarray=asarray,
        from_dlpack=from_dlpack,
        **{name: forward(getattr(np, name), name) for name in FUNCTIONS.split()},
    )
    linalg = _module("cupyx.scipy.sparse.linalg", LinearOperator=LinearOperator)
    sparse = _module("cupyx.scipy.sparse", csc_matrix=csc_matrix)
    scipy_x = _module("cupyx.scipy", sparse=sparse)
    extras = _module("cupyx", scipy=scipy_x, empty_pinned=lambda shape, dtype: Pinned(shape, dtype))
    return {module.__name__: module for module in (cupy, extras, scipy_x, sparse, linalg)}


def _forget_devices():
    placement.gpu_backend.cache_clear()
    placement._check.cache_clear()
    placement._why_unusable.cache_clear()
    placement._warn_once.cache_clear()
    devices._first_look.cache_clear()


@contextlib.contextmanager
def emulated(first_use_check=False, **settings):
    """Within this block, `import cupy` gives the stand-in. Yields its `Machine`."""
    machine, fakes = Machine(**settings), _modules()
    originals = {name: sys.modules[name] for name in fakes if name in sys.modules}
    _forget_devices()
    sys.modules.update(fakes)
    try:
        with (
            mock.patch.object(State, "machine", machine),
            mock.patch.object(
                selfcheck, "cases_for", selfcheck.cases_for if first_use_check else lambda plan: ()
            ),
        ):
            yield machine
            machine.wait(*machine.queues.values())  # so that no refusal goes unseen
    finally:
        for name in fakes:
            del sys.modules[name]
        sys.modules.update(originals)
        _forget_devices()
