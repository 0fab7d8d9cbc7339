"""Saving and loading, and every way in which a file can be bad."""

import hashlib
import json
import os
import pickle
import random
import signal
import struct
import subprocess
import sys
import tracemalloc
import zlib

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._sketches import saved

from support import PLANS, python, same, sketch_of, sparse_signal, zipf_keys

TINY = {"k": 1, "n": 2**20, "scheme": "compact", "tuning": gs.Tuning(b1=256, b2=10)}


def parts(data):
    """A file's header and frames, read as docs/format.md says."""
    (size,) = struct.unpack_from("<I", data, 12)
    return json.loads(data[16 : 16 + size]), data[48 + size : -32]


def assemble(header, frames, version=2):
    """A file with correct checksums around any contents."""
    text = header if isinstance(header, bytes) else json.dumps(header).encode()
    data = b"\x89GSK\r\n\x1a\n" + struct.pack("<II", version, len(text)) + text
    data += hashlib.sha256(data).digest() + frames
    return data + hashlib.sha256(data).digest()


def frame(body, encoding=1):
    return struct.pack("<BI", encoding, len(body)) + body


@pytest.fixture(params=[1.5, 70_000], ids=["fractions", "whole"])
def tiny(request):
    return sketch_of({5: request.param, 77: -2}, **TINY)


@pytest.mark.parametrize("name", PLANS)
def test_every_route_gives_the_sketch_back(name, tmp_path):
    signal = sparse_signal(gs.plan(3, **PLANS[name]), 3)
    sketch = sketch_of(signal, 3, seed=2**64 - 1, **PLANS[name])
    sketch.save(tmp_path / "s")
    assert (tmp_path / "s").read_bytes() == sketch.to_bytes()
    for back in (gs.load(str(tmp_path / "s")), pickle.loads(pickle.dumps(sketch))):
        assert (
            back.plan == sketch.plan and same(back, sketch) and back.recover().to_dict() == signal
        )


def test_dense_floats_are_stored_and_a_nearly_empty_sketch_is_small():
    sketch = sketch_of({1: 1}, 1000)
    assert sketch.plan.nbytes > 2e7 and len(sketch.to_bytes()) < 6000
    sketch.update_dense(np.random.default_rng(0).normal(size=50_000))
    data = sketch.to_bytes()
    assert len(data) < 1.02 * sketch.plan.nbytes and same(gs.from_bytes(memoryview(data)), sketch)


def test_the_bytes_are_as_specified():
    tiny = sketch_of({5: 1.5, 77: -2}, **TINY)
    header, frames = parts(tiny.to_bytes())
    assert header["plan"]["n"] == str(2**20) and header["history"]["mass"] == 3.5
    y = tiny.measurements
    body = np.packbits(y != 0, bitorder="little").tobytes() + y[y != 0].astype("<f8").tobytes()
    assert zlib.decompress(frames[5:]) == body
    for version in 1, 2:
        assert same(gs.from_bytes(assemble(header, frame(body, 0), version)), tiny)


def test_whole_weights_are_byte_planes_as_specified():
    sketch = sketch_of({key: 300 - key for key in range(8)}, dtype="int64", **TINY)
    cells = sketch.measurements.reshape(-1, 8).tolist()
    used = [cell for cell in cells if any(cell)]
    least = [min(map(abs, cell)) for cell in used]
    rests = [abs(v) - low + (v < 0) for cell, low in zip(used, least, strict=True) for v in cell]
    planes = [n >> shift & 255 for numbers in (least, rests) for shift in (0, 8) for n in numbers]
    marks = np.packbits(list(map(any, cells)), bitorder="little").tobytes()
    frames = parts(sketch.to_bytes())[1]
    assert frames[0] == 2 and zlib.decompress(frames[5:]) == b"\2\2" + marks + bytes(planes)


@pytest.mark.parametrize(
    ("dtype", "edge"),
    [("int64", 2**63 - 1), ("float64", 2.0**63), ("float64", 2.0**62 + 1024), ("float32", 2.0**30)],
)
@pytest.mark.parametrize("step", [1, 2], ids=["mixed parity", "one parity"])
def test_any_measurements_come_back_bit_for_bit(dtype, edge, step):
    empty = gs.Sketch(dtype=dtype, device="cpu", **TINY)
    y = (np.arange(empty.plan.rows) * step + int(edge) % 2 - 40).astype(dtype)
    y[9], y[-1] = -edge, edge
    sketch = empty.with_measurements(y)
    assert same(gs.from_bytes(sketch.to_bytes()), sketch)


def test_the_zipf_workload_takes_at_most_220_kb():
    sketch = gs.Sketch(1000, 2**32, scheme="lean", device="cpu")
    sketch.update(zipf_keys(5_000_000))
    assert len(data := sketch.to_bytes()) <= 220_000 and same(gs.from_bytes(data), sketch)


def test_processes_with_different_hash_seeds_write_the_same_bytes():
    code = (
        "import gpu_sparse as gs; s = gs.Sketch(2, keys='text', scheme='compact', device='cpu');"
        "s.update({'a', 'b', 'c', 'd'}, 2); print(s.to_bytes().hex())"
    )
    assert len({python(code, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"}) == 1


def test_every_truncation_says_so(tiny):
    data = tiny.to_bytes()
    for size in range(len(data)):
        with pytest.raises(ValueError, match="truncated"):
            gs.from_bytes(data[:size])


def test_every_flipped_bit_is_noticed(tiny):
    data = tiny.to_bytes()
    for position in range(len(data)):
        damaged = bytearray(data)
        damaged[position] ^= 1 << position % 8
        with pytest.raises(ValueError, match=r"damaged|truncated"):
            gs.from_bytes(damaged)
    with pytest.raises(ValueError, match="extra bytes"):
        gs.from_bytes(data + b"\0")


def test_newer_and_foreign_files_say_so(tiny, tmp_path):
    header, frames = parts(tiny.to_bytes())
    with pytest.raises(ValueError, match="format version 4, newer"):
        gs.from_bytes(assemble(b"anything", b"", version=4))
    header["plan"]["layout"] = 2
    with pytest.raises(ValueError, match="layout 2, newer"):
        gs.from_bytes(assemble(header, frames))
    (tmp_path / "p").write_bytes(pickle.dumps(tiny))
    with pytest.raises(ValueError, match="p: this is not a gpu_sparse sketch"):
        gs.load(tmp_path / "p")
    with pytest.raises(TypeError, match="load"):
        gs.from_bytes("sketch.gsk")


def test_sizes_are_checked_before_anything_is_allocated(tiny):
    header, frames = parts(tiny.to_bytes())
    bomb = assemble(header, frame(zlib.compress(bytes(2**27))))
    header["plan"] = saved._header(gs.plan(10**6), tiny._store.rounding)["plan"]
    tracemalloc.start()
    try:
        for data, message in [
            (assemble(header, frames), "truncated|damaged"),
            (bomb, "wrong length"),
        ]:
            with pytest.raises(ValueError, match=message):
                gs.from_bytes(data)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_fuzzed_contents_behind_valid_checksums_load_or_raise_value_errors(tiny):
    rng, data, loaded = random.Random(0), tiny.to_bytes(), 0
    junk = [
        None,
        -1,
        0,
        2,
        10**30,
        1e308,
        float("nan"),
        "x",
        "9" * 5000,
        [],
        {},
        True,
        [[1]],
        "int64",
    ]
    for _ in range(1000):
        header, frames = parts(data)
        if rng.random() < 0.6:
            plan = header["plan"]
            place = rng.choice([header, plan, plan["tuning"], plan["stages"][0], header["history"]])
            place[rng.choice([*place, "extra"])] = rng.choice(junk)
        else:
            body = bytearray(zlib.decompress(frames[5:]))
            start = rng.randrange(len(body))
            body[start : start + rng.choice([0, 2, 2, 2, 50])] = rng.choice(
                [b"\xff\x7f", rng.randbytes(2)]
            )
            frames = rng.choice(
                [frame(zlib.compress(body), frames[0]), frame(body, rng.randrange(4))]
            )
        try:
            sketch = gs.from_bytes(assemble(header, frames))
        except ValueError as error:
            assert "the sketch" in str(error)
        else:
            loaded += 1
            assert np.isfinite(sketch.recover().values).all()
    assert 10 < loaded < 500
    with pytest.raises(ValueError, match="damaged"):
        gs.from_bytes(assemble(b"[" * 60_000, b""))


def test_a_process_killed_while_saving_leaves_the_old_file_whole(tiny, tmp_path):
    tiny.save(tmp_path / "s")
    code = """
import os, signal, sys, gpu_sparse as gs
from gpu_sparse._sketches import compression as packing
sketch, pack, frames = gs.Sketch(2000, device="cpu"), packing.pack, []
sketch.update(range(20000))
def dying(rows):
    frames.append(1)
    if len(frames) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return pack(rows)
packing.pack = dying
sketch.save(sys.argv[1])
"""
    assert (
        subprocess.run([sys.executable, "-c", code, tmp_path / "s"]).returncode == -signal.SIGKILL
    )
    assert next(tmp_path.glob("*.partial")).stat().st_size > 0
    assert same(gs.load(tmp_path / "s"), tiny)


def test_a_failed_save_cleans_up_and_a_good_one_keeps_links_and_modes(tiny, tmp_path, monkeypatch):
    (tmp_path / "s").write_bytes(b"old")
    (tmp_path / "s").chmod(0o600)
    (tmp_path / "link").symlink_to("s")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(saved.compression, "pack", lambda rows: 1 / 0)
        tiny.save(tmp_path / "s")
    assert (tmp_path / "s").read_bytes() == b"old" and len(list(tmp_path.iterdir())) == 2
    tiny.save(tmp_path / "link")
    assert same(gs.load(tmp_path / "s"), tiny) and (tmp_path / "s").stat().st_mode & 0o777 == 0o600
    with pytest.raises(FileNotFoundError, match="missing/s'"):
        tiny.save(tmp_path / "missing" / "s")


def test_memory_stays_level_over_a_hundred_saves(tmp_path):
    sketch = sketch_of(dict.fromkeys(range(300), 0.1), scheme="compact")
    tracemalloc.start()
    try:
        used = []
        for _ in range(100):
            sketch.save(tmp_path / "s")
            gs.load(tmp_path / "s")
            used.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert max(used[10:]) - used[10] < sketch.plan.nbytes / 10
