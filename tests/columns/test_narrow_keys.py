"""Addresses, small integers, and tuples of them packed into one integer."""

import ipaddress
import random
import socket

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpu_sparse as gs
from gpu_sparse._base import extension

from support import FLOW, counts, same, sketch_of, sparse_signal

FLOWS = [
    ("192.0.2.1", "255.255.255.255", 65535, 443, 6),
    ("0.0.0.0", "198.51.100.7", 0, 53, 255),
    ("192.0.2.1", "255.255.255.255", 65535, 443, 6),
]
NUMBERS = [(*(int(ipaddress.ip_address(a)) for a in row[:2]), *row[2:]) for row in FLOWS]
RECORD = [("a", ">u4"), ("b", "u4"), ("c", ">u2"), ("d", "u2"), ("e", "u1")]  # 13 bytes, unaligned


@pytest.fixture(params=[True, False], ids=["native", "numpy"])
def either(request, monkeypatch):
    if not request.param:
        monkeypatch.setattr(extension, "native", None)


@pytest.mark.parametrize(
    "keys",
    [
        FLOWS,
        NUMBERS,
        [(*map(ipaddress.ip_address, row[:2]), *row[2:]) for row in FLOWS],
        [FLOWS[0], NUMBERS[1], NUMBERS[2]],
        np.array(NUMBERS),
        np.array(NUMBERS, RECORD),
        np.array(NUMBERS[::-1], np.uint32)[::-1],
        tuple(np.array(NUMBERS).T),
        tuple(map(list, zip(*FLOWS, strict=True))),
        pd.DataFrame(FLOWS),
        pl.DataFrame(NUMBERS, orient="row"),
        pa.table(list(zip(*FLOWS, strict=True)), names=list("abcde")),
    ],
    ids=lambda keys: type(keys).__name__,
)
def test_flows_in_every_form_are_one_integer(keys, either):
    sketch, plain = (
        gs.Sketch(3, keys=FLOW, scheme="compact"),
        gs.Sketch(3, 2**104, scheme="compact"),
    )
    sketch.update(keys, [5, -2, 1])
    shifts = 0, 32, 64, 80, 96
    plain.update(
        [sum(p << s for p, s in zip(row, shifts, strict=True)) for row in NUMBERS], [5, -2, 1]
    )
    assert same(sketch, plain) and sketch.estimate(FLOWS[0]) == 6
    assert sketch.recover().to_dict() == counts(FLOWS, [5, -2, 1])


@pytest.mark.parametrize("scheme", ["lean", "robust", "expander", "compact"])
@pytest.mark.parametrize(
    ("keys", "bits"),
    [("ipv4", 32), ("uint32", 32), ("uint8", 8), (("ipv4", "uint16", "uint16"), 64)],
    ids=str,
)
def test_they_cost_only_their_bits(scheme, keys, bits):
    assert (
        gs.plan(1000, keys=keys, scheme=scheme).stages
        == gs.plan(1000, 2**bits, scheme=scheme).stages
    )


def test_flows_take_at_most_650_rows_for_each_of_the_k():
    assert gs.plan(1000, keys=FLOW, scheme="lean").rows <= 650_000


@pytest.mark.parametrize(
    ("keys", "scheme"),
    [
        ("uint8", "scan"),
        ("uint16", "lean"),
        ("ipv4", "robust"),
        (("uint8", "int64"), "lean"),
        (("uint32",) * 4, "lean"),
        (("uint8", "uint32", "uint32", "uint32", "uint16"), "lean"),
        (("ipv4",) * 5, "lean"),
        (("uint8", "ip", "index"), "compact"),
        (("ip", "ip", "uint16", "uint16", "uint8"), "lean"),
        (("text", "ipv4"), "lean"),
    ],
    ids=str,
)
def test_sparse_signals_come_back_from_single_updates_and_a_file(keys, scheme):
    sketch = gs.Sketch(100, keys=keys, scheme=scheme, dtype="int64")
    signal = sparse_signal(sketch.plan, 100)
    for key, value in signal.items():
        sketch.update(key, value)
    result = gs.from_bytes(sketch.to_bytes()).recover()
    assert result.exact and result.to_dict() == signal


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("ipv4", ["192.0.2.1", "2001:db8::1"], r"not an IPv4 address; keys='ip'.*position 1"),
        ("ipv4", [ipaddress.ip_address("::ffff:1.2.3.4")], "not an IPv4 address"),
        ("ipv4", np.array([1, 2**32]), r"4294967296 is out of range.*position 1"),
        ("ipv4", ["192.0.2.1", -1], r"'-1' is not an IPv4.*position 1"),
        ("uint8", [255, 256], "256 is out of range"),
        ("uint16", np.array([0, -1], np.int16), "-1 is out of range"),
        ("uint32", [1.5], "must be integers"),
        (FLOW, np.array([NUMBERS[0], (1, 2, 3, 65536, 5)]), r"part 4: key 65536.*position 1"),
        (FLOW, np.array([(1, 2, 3, 4, -5)], np.int8), "part 5: key -5"),
        (FLOW, ("::1", *FLOWS[0][1:]), "part 1: key '::1' is not an IPv4"),
        (FLOW, (*np.ones((4, 2), int), [1]), "columns of keys differ in length"),
        (FLOW, pd.DataFrame(NUMBERS).astype({2: float}), "part 3: keys must be integers"),
        (("text", "uint8"), [("a", 1), ("b", 256)], r"part 2: key 256.*position 1"),
    ],
    ids=lambda item: type(item).__name__,
)
def test_a_bad_key_is_named_and_changes_nothing(kind, keys, message, either):
    sketch = gs.Sketch(3, keys=kind, scheme="lean")
    with pytest.raises((ValueError, TypeError), match=message):
        sketch.update(keys)
    assert same(sketch, sketch.empty_like())


def test_dotted_quads_are_read_as_the_system_reads_them():
    rng, sketch, good = random.Random(0), gs.Sketch(1, keys="ipv4", scheme="lean"), 0
    parts = ["0", "1", "9", "10", "99", "100", "255"] * 3 + [
        "",
        "00",
        "01",
        "256",
        "1000",
        " 1",
        "a",
    ]
    for _ in range(600):
        text = ".".join(rng.choices(parts, k=rng.choice([3, 4, 4, 4, 4, 5])))
        try:
            number = int.from_bytes(socket.inet_pton(socket.AF_INET, text))
        except OSError:
            with pytest.raises(ValueError, match="not an IPv4"):
                sketch.update([text])
        else:
            good += 1
            sketch.update([text])
            sketch.update([number], -1)
    assert good > 80 and same(sketch, sketch.empty_like())


def test_columns_on_a_device_are_packed_there(cuda):
    import cupy

    sketch = gs.Sketch(10, keys=FLOW, scheme="lean", device=cuda)
    sketch.update(tuple(cupy.asarray(column) for column in np.array(NUMBERS).T), [5, -2, 1])
    assert same(sketch, sketch_of(counts(FLOWS, [5, -2, 1]), keys=FLOW, scheme="lean"))
    with pytest.raises(ValueError, match="part 5: key 256"):
        sketch.update(cupy.asarray(np.array([[1, 2, 3, 4, 256]])))


def test_dask_takes_a_list_of_key_columns():
    import dask.dataframe

    from gpu_sparse.distributed import measure

    frame = dask.dataframe.from_pandas(pd.DataFrame(FLOWS, columns=list("abcde")), npartitions=2)
    total = measure(gs.Sketch(3, keys=FLOW, scheme="lean"), frame, list("abcde"), "e")
    assert total.recover().to_dict() == counts(FLOWS, [6, 255, 6])


@pytest.mark.parametrize("scheme", ["", "--scheme lean", "--scheme compact"])
def test_the_command_takes_a_type_for_each_key_column(top, scheme):
    rows, flags = (
        "a,p,n\n192.0.2.1,443,5\n192.0.2.1,0443,2\n192.0.2.9,80,1\n",
        "--key a --key p --weight n",
    )
    found = top(rows, f"{flags} --keys ipv4,uint16", sketch=scheme).items
    assert found == {"192.0.2.1|443": 7, "192.0.2.9|80": 1}
    assert (
        "line 2: part 2: key 443 is out of range"
        in top(rows, f"{flags} --keys ipv4,uint8", sketch=scheme).err
    )
    assert "'ipv6' is not among" in top(rows, f"{flags} --keys ipv6,uint8", sketch=scheme).err
