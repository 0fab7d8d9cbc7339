"""Signals and comparisons that many tests use."""

import collections
import contextlib
import ctypes
import ipaddress
import random
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._columns.device_text import ArrowDeviceArray

SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g1"]

FLOW = ("ipv4", "ipv4", "uint16", "uint16", "uint8")
#: Plan arguments that cover every scheme, with narrow and wide keys.
PLANS = {
    "expander-32": {"n": 2**32},
    "expander-64": {},
    "expander-512": {"n": 2**512},
    "expander-ip": {"keys": "ip"},
    "expander-bytes": {"keys": "bytes", "key_bytes": 64},
    "compact-32": {"scheme": "compact", "n": 2**32},
    "compact-int64": {"scheme": "compact", "keys": "int64"},
    "compact-text": {"scheme": "compact", "keys": "text", "key_bytes": 256},
    "robust-32": {"scheme": "robust", "n": 2**32, "tuning": gs.Tuning(b1=2**11, d1=5, b2=99)},
    "robust-int64": {
        "scheme": "robust",
        "keys": "int64",
        "tuning": gs.Tuning(b1=2**11, d1=4, b2=99),
    },
    "robust-ip": {"scheme": "robust", "keys": "ip", "tuning": gs.Tuning(b1=2**11, d1=3, b2=99)},
    "robust-text": {
        "scheme": "robust",
        "keys": "text",
        "tuning": gs.Tuning(b1=2**11, d1=14, b2=99, m=2),
    },
    "lean-32": {"scheme": "lean", "n": 10**9},
    "lean-int64": {"scheme": "lean", "keys": "int64"},
    "lean-text": {"scheme": "lean", "keys": "text", "key_bytes": 30},
    "lean-pairs": {"scheme": "lean", "keys": ("ip", "bytes", "index"), "key_bytes": 9},
    "lean-ipv4": {"scheme": "lean", "keys": "ipv4"},
    "lean-flow": {"scheme": "lean", "keys": FLOW},
    "lean-mixed": {"scheme": "lean", "keys": ("uint16", "ip", "ipv4", "text"), "key_bytes": 9},
    "compact-flow": {"scheme": "compact", "keys": FLOW},
    "proved": {"scheme": "proved", "n": 2**40, "tuning": gs.Tuning(d2=7, b2=150)},
    "scan": {"scheme": "scan", "n": 50_000},
    "paper": {"scheme": "paper", "n": 2**32, "tuning": gs.Tuning(b1=512)},
}


def wait_for(condition):
    """Wait until another process has made something true."""
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError, ValueError):
            if condition():
                return
        time.sleep(0.02)
    raise AssertionError("it never happened")


def random_key(plan, rng, kind=None):
    kind = kind or plan.keys
    if isinstance(kind, tuple):
        return tuple(random_key(plan, rng, part) for part in kind)
    if kind == "ip":
        return str(ipaddress.ip_address(rng.randbytes(rng.choice([4, 16]))))
    if kind == "ipv4":
        return str(ipaddress.ip_address(rng.randbytes(4)))
    if kind.startswith("uint"):
        return rng.getrandbits(int(kind[4:]))
    if kind == "bytes":
        return rng.randbytes(rng.randint(0, plan.key_bytes))
    if kind == "text":
        return "".join(rng.choices("ab é\0ü", k=rng.randint(0, plan.key_bytes // 2)))
    return rng.randrange(plan.n if kind == plan.keys else 2**64) - (2**63 if kind == "int64" else 0)


def sparse_signal(plan, count, seed=0):
    """`count` keys of the plan's type, with whole values of both signs."""
    rng, signal = random.Random(seed), {}
    while len(signal) < count:
        signal[random_key(plan, rng)] = rng.choice([-1, 1]) * rng.randint(1, 1000)
    return signal


def sketch_of(signal, k=10, **arguments):
    sketch = gs.Sketch(k, **{"device": "cpu"} | arguments)
    sketch.update(list(signal), list(signal.values()))
    return sketch


def host(array):
    return array if isinstance(array, np.ndarray) else array.get()


def same(a, b):
    """Whether two sketches have the same measurements, bit for bit."""
    return host(a.measurements).tobytes() == host(b.measurements).tobytes()


class OnDevice:
    """An Arrow array's own export, with its buffers swapped for copies on the GPU."""

    def __init__(self, array):
        import cupy

        self._array, self.event = array, None
        self.copies = [cupy.asarray(np.frombuffer(b, np.uint8)) for b in array.buffers()[1:]]
        cupy.cuda.get_current_stream().synchronize()

    def __arrow_c_device_array__(self):
        schema, capsule = self._array.__arrow_c_device_array__()
        struct = ArrowDeviceArray.within(capsule)
        assert (struct.length, struct.device_type) == (len(self._array), 1)
        self._buffers = (ctypes.c_void_p * 3)(struct.buffers[0], *(c.data.ptr for c in self.copies))
        struct.buffers, struct.sync_event = self._buffers, self.event
        struct.device_type, struct.device_id = 2, 0
        return schema, capsule


def counts(keys, values=None):
    totals = collections.Counter()
    for key, value in zip(keys, [1] * len(keys) if values is None else values, strict=True):
        totals[key] += value
    return {key: value for key, value in totals.items() if value}


def zipf_keys(count, seed=0):
    return np.random.default_rng(seed).zipf(1.1, count).astype(np.uint64) * 2654435761 % 2**32


def python(code, **options):
    """Run code in a fresh interpreter, and return what it printed."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def sanitizer_variables():
    """The environment in which Python can load libraries that were built with `SANITIZE`."""
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not Path(libraries[0]).exists():
        pytest.skip("g++ has no AddressSanitizer here")
    # Python allocates all the time, and recording where would take most of the run.
    options = "detect_leaks=0:malloc_context_size=0:quarantine_size_mb=16"
    return {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": options}
