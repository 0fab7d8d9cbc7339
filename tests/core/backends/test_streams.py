"""Order and lifetimes, on streams that put off all work; and faults planted to show it can fail."""

import ctypes
import threading

import numpy as np
import pyarrow as pa
import pytest

import gpu_sparse as gs
from gpu_sparse._core.backends import cuda, sources
from gpu_sparse._core.backends.cuda_runtime import Runtime
from gpu_sparse._schemes.two_layer.kernels import cuda as cuda_nodes

from support import OnDevice, same, sketch_of

pytestmark = pytest.mark.usefixtures("no_inbox")
SIGNAL, SMALL = {0: 1, 2: 4, 4: 7}, {"n": 2**32, "scheme": "compact", "dtype": "int64"}


def is_right(sketch):
    return same(sketch, sketch_of(SIGNAL, **SMALL))


def on_two_streams(cupy):
    sketch = sketch_of({}, device="cuda", **SMALL)
    with cupy.cuda.Stream(non_blocking=True):
        sketch.update(list(SIGNAL), list(SIGNAL.values()))
    return is_right(sketch)


def on_two_threads_default_streams(cupy):
    sketch, stream, verdicts = (
        sketch_of({}, device="cuda", **SMALL),
        cupy.cuda.Stream(ptds=True),
        [],
    )

    def run(call):
        with stream:
            verdicts.append(call())

    for call in lambda: sketch.update([0, 2, 4], [1, 4, 7]), lambda: is_right(sketch):
        (thread := threading.Thread(target=run, args=[call])).start()
        thread.join()
    return verdicts[1]


class Tensor:
    """Another library's array, whose memory is handed on in the order of that library's stream."""

    def __init__(self, cupy, items):
        with cupy.cuda.Stream(non_blocking=True) as self.stream:
            self.array = cupy.asarray(np.array(items))

    def __dlpack_device__(self):
        return 2, 0

    def __dlpack__(self, stream):
        stream.wait_event(self.stream.record())
        return self.array


def with_dlpack_input_that_is_dropped(cupy):
    sketch = sketch_of({}, device="cuda", **SMALL)
    sketch.update(Tensor(cupy, list(SIGNAL)), Tensor(cupy, list(SIGNAL.values())))
    return is_right(sketch)


def with_a_sketch_dropped_while_another_stream_reads_it(cupy):
    total, part = sketch_of({}, device="cuda", **SMALL), sketch_of(SIGNAL, device="cuda", **SMALL)
    with cupy.cuda.Stream(non_blocking=True):
        total += part
        del part
        return is_right(total)


def with_strided_input_on_another_device(cupy):
    sketch, values = sketch_of({}, device="cuda:1", **SMALL), cupy.arange(9)
    sketch.update(cupy.arange(6)[::2], values[1::3])
    values[...] = 0
    return is_right(sketch)


ORDER = [on_two_streams, on_two_threads_default_streams]
LIFETIMES = [with_dlpack_input_that_is_dropped, with_a_sketch_dropped_while_another_stream_reads_it]


@pytest.fixture
def cupy(machine):
    import cupy

    return cupy


@pytest.mark.parametrize("case", [*ORDER, *LIFETIMES, with_strided_input_on_another_device])
def test_the_measurements_are_right(cupy, case):
    assert case(cupy)


def test_input_is_let_go_once_its_work_has_ended(cupy, machine):
    sketch = sketch_of({1: 1}, device="cuda", **SMALL)
    before = machine.in_use[0]
    sketch.update(Tensor(cupy, range(1000)))
    assert machine.in_use[0] == before + 8000
    for _ in range(2):
        sketch.to_bytes()
    assert machine.in_use[0] == before


def test_arrow_text_is_waited_for_through_its_event(cupy):
    from emulation.stand_in import EVENTS

    column, sketch = OnDevice(pa.array(["ab"])), gs.Sketch(3, keys="text", scheme="lean")
    with cupy.cuda.Stream(non_blocking=True) as stream:
        column.copies[1][...] = ord("z")
    event = stream.record()
    EVENTS[event.ptr], column.event = event, ctypes.pointer(ctypes.c_void_p(event.ptr))
    sketch.update(column)
    assert sketch.recover().to_dict() == {"zz": 1}


@pytest.mark.parametrize("case", ORDER)
def test_a_planted_missing_wait_gives_wrong_measurements(cupy, case, monkeypatch):
    assert case(cupy)  # sending the descriptor waits, so that must be done beforehand
    monkeypatch.setattr(Runtime, "_let_go", lambda runtime: runtime._last_work.clear())
    assert not case(cupy)


@pytest.mark.parametrize("case", LIFETIMES)
def test_a_planted_use_after_free_gives_wrong_measurements(cupy, case, monkeypatch):
    monkeypatch.setattr(Runtime, "hold", lambda runtime, array: None)
    assert not case(cupy)


def test_a_planted_pointer_to_the_wrong_device_is_refused(cupy, monkeypatch):
    monkeypatch.setattr(cuda.CudaBackend, "take", lambda backend, array: array)
    sketch, keys = sketch_of({}, device="cuda:1", **SMALL), cupy.arange(3)
    with pytest.raises(ValueError, match="array of device 0 was used on another device"):
        sketch.update(keys, cupy.arange(3))


def test_a_planted_wrong_argument_type_is_refused(machine, monkeypatch):
    monkeypatch.setattr(cuda_nodes, "i32", np.int64)
    with pytest.raises(TypeError, match="count_bytes argument 1 must be i4, got i8"):
        sketch_of(SIGNAL, device="cuda", **SMALL).recover()


def planting(file, old, new):
    assert old in sources.source(file, "int64")
    return lambda code: code.replace(old, new)


def test_a_planted_missing_barrier_fails_the_first_use_check(emulate):
    edit = planting("accumulate", "__syncthreads();  // the nodes are complete", "")
    with emulate(edit=edit, first_use_check=True):
        for device in ("cuda", "auto"):
            with pytest.raises(RuntimeError, match="disagrees with the CPU in measuring"):
                gs.Sketch(10, device=device)


def test_a_planted_plain_add_loses_updates(emulate):
    signal, arguments = dict.fromkeys(range(200), 1), SMALL | {"tuning": gs.Tuning(b2=32)}
    edit = planting("accumulate", "atomic_add(y + entry.row + lane, ", "y[entry.row + lane] += (")
    for change, right in (None, True), (edit, False):
        with emulate(edit=change, traced=True):
            pair = (sketch_of(signal, device=device, **arguments) for device in ("cuda", "cpu"))
            assert same(*pair) == right


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("__match_any_sync(active,", "__match_any_sync(WHOLE_WARP,", "does not take part"),
        ("__shfl_sync(peers, own_high", "__shfl_sync(1u, own_high", "mask"),
    ],
)
def test_a_planted_wrong_mask_is_refused(emulate, old, new, message):
    with pytest.raises(RuntimeError, match=message), emulate(edit=planting("combine", old, new)):
        sketch_of(SIGNAL, device="cuda", **SMALL).to_bytes()
