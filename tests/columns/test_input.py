"""Keys and values in every form that users hold them, good and bad."""

import decimal
import ipaddress

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpu_sparse as gs
from gpu_sparse._base import extension
from gpu_sparse._core import backends
from gpu_sparse._sketches import measurements

from support import same, sketch_of

EDGES = [0, 2**31, 2**53 + 1, 2**63, 2**64 - 1]
WORDS = ["", "007", "7", "NA", "a\0b", "é", "日本語", "😀" * 8, "x" * 32]


def recovered(keys, values, /, **arguments):
    sketch = gs.Sketch(20, **{"scheme": "compact", "dtype": "int64"} | arguments)
    sketch.update(keys, values)
    result = sketch.recover()
    assert result.exact
    return result.to_dict()


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        tuple,
        iter,
        lambda keys: np.array(keys, np.uint64),
        lambda keys: np.array(keys, ">u8"),
        lambda keys: np.array(keys, object),
        lambda keys: np.repeat(np.array(keys, np.uint64), 2)[::2],
        lambda keys: [np.int8(keys[0]), *map(np.uint64, keys[1:3]), *keys[3:]],
        lambda keys: pd.Series(keys, index=range(9, 4, -1), dtype="uint64"),
        lambda keys: pd.Series(keys, dtype="UInt64"),
        lambda keys: pd.Index(keys, dtype="uint64"),
        lambda keys: pl.Series(keys, dtype=pl.UInt64),
        lambda keys: pl.Series(keys, dtype=pl.Int128),
        lambda keys: pa.array(keys, pa.uint64()),
        lambda keys: pa.chunked_array([keys[:2], keys[2:]], pa.uint64()),
    ],
)
def test_large_integer_keys_never_pass_through_a_float(wrap):
    assert recovered(wrap(EDGES), [1, 2, 3, 4, 5]) == dict(zip(EDGES, range(1, 6), strict=True))


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        np.array,
        lambda keys: np.array(keys, object),
        lambda keys: np.array(keys, np.dtypes.StringDType()),
        pd.Series,
        lambda keys: pd.Series(keys, dtype=object),
        lambda keys: pd.Series(keys).astype("category"),
        pl.Series,
        lambda keys: pl.Series(keys, dtype=pl.Categorical),
        lambda keys: pa.array(["skipped", *keys])[1:],
        lambda keys: pa.array(keys, pa.string_view()),
        lambda keys: pa.array(keys).dictionary_encode(),
        lambda keys: pa.chunked_array([keys[:2], [], keys[2:]], pa.large_string()),
    ],
)
def test_text_keys_from_any_column(wrap):
    assert recovered(wrap(WORDS), range(1, 10), keys="text") == dict(
        zip(WORDS, range(1, 10), strict=True)
    )


@pytest.mark.parametrize("wrap", [list, pa.array, pl.Series])
def test_bytes_keys_keep_every_byte(wrap):
    keys = [b"", b"\0", b"\0\0", b"\1", b"a\1\0", b"\xff" * 8]
    assert recovered(wrap(keys), 2, keys="bytes", key_bytes=8) == dict.fromkeys(keys, 2)
    assert recovered(np.array([b"a\0b", b"c"]), 2, keys="bytes") == {b"a\0b": 2, b"c": 2}


def test_signed_and_wide_keys():
    keys = [-(2**63), -1, 0, 2**63 - 1]
    assert list(recovered(keys, 1, keys="int64")) == keys
    assert recovered(np.array([-5], np.int8), 1, keys="int64") == {-5: 1}
    assert list(recovered([2**512 - 1, 3, 2**64], 1, n=2**512)) == [3, 2**64, 2**512 - 1]


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("wrap", [list, np.array, pa.array])
def test_spellings_of_an_address_are_one_key(wrap, native, monkeypatch):
    if not native:
        monkeypatch.setattr(extension, "native", None)
    keys = [
        "2001:DB8:0:0:0:0:0:1",
        "2001:db8::0001",
        "192.0.2.1",
        "::ffff:192.0.2.1",
        "::ffff:c000:201",
        "::",
    ]
    assert recovered(wrap(keys), 1, keys="ip") == {"192.0.2.1": 3, "2001:db8::1": 2, "::": 1}
    for bad in ("192.0.2", "192.0.2.256", "fe80::1%eth0", "", "192.0.2.1\0x", "1" * 50, "1::2::3"):
        with pytest.raises(ValueError, match=r"not an IPv4 or IPv6 address \(at position 1"):
            recovered(wrap(["::1", bad]), 1, keys="ip")


def test_address_objects_and_ipv4_numbers():
    assert recovered(ipaddress.ip_address("2001:db8::2"), 1, keys="ip") == {"2001:db8::2": 1}
    assert recovered(np.array([0xC0000201], np.uint32), 1, keys="ip") == {"192.0.2.1": 1}


def test_values_are_exact_in_mixed_lists():
    values = [2**53 + 1, 2.0, np.int8(-3), decimal.Decimal(2**60 + 1), True]
    assert recovered(range(5), values) == {0: 2**53 + 1, 1: 2, 2: -3, 3: 2**60 + 1, 4: 1}


BAD = [
    ({}, [1, 2], [1, np.nan], ValueError, r"finite, got nan \(at position 1\)"),
    ({}, 1, np.inf, ValueError, "finite"),
    ({"dtype": "int64"}, 1, np.int64(-(2**63)), OverflowError, "beyond int64"),
    ({}, 1, np.nan, ValueError, "finite"),
    ({}, [], np.nan, ValueError, "finite"),
    ({}, [1], [10**400], OverflowError, "too large"),
    ({}, [1], ["3"], TypeError, "real numbers"),
    ({}, [1], np.array([1j]), TypeError, "real numbers"),
    ({}, [1], None, TypeError, "real numbers"),
    ({}, [1, 2], [1], ValueError, "2 keys, 1 values"),
    ({}, 1, [1, 2], ValueError, "differ in length"),
    ({}, -1, 1, ValueError, "out of range"),
    ({}, 2**64, 1, ValueError, "out of range"),
    ({}, [1, 2**64], 1, ValueError, "out of range"),
    ({}, np.array([3, -1]), 1, ValueError, "-1 is out of range"),
    ({"n": 100}, np.array([100], np.uint8), 1, ValueError, "out of range"),
    ({}, 1.0, 1, TypeError, "integers"),
    ({}, [1, 2.0], 1, TypeError, "float 2.0"),
    ({}, True, 1, TypeError, "integers"),
    ({}, np.array([1.0]), 1, TypeError, "float64"),
    ({}, "7", 1, TypeError, "integers"),
    ({}, np.ones((2, 2), int), 1, ValueError, "one-dimensional"),
    ({}, {1: 5}, 1, TypeError, "mapping"),
    ({}, pd.DataFrame({"a": [1]}), 1, TypeError, "one column"),
    ({}, pd.Series([1, None], dtype="Int64"), 1, ValueError, "missing"),
    ({}, [1, 2], pl.Series([1, None]), ValueError, "missing"),
    ({}, np.ma.array([1, 2], mask=[0, 1]), 1, ValueError, "masked"),
    ({"keys": "int64"}, np.array([2**63], np.uint64), 1, ValueError, "out of range"),
    ({"keys": "text"}, "é" * 17, 1, ValueError, "34 bytes where key_bytes is 32"),
    ({"keys": "text"}, pa.array(["x" * 33]), 1, ValueError, "too long"),
    ({"keys": "text"}, np.array(["é" * 17]), 1, ValueError, "too long"),
    ({"keys": "text"}, "\ud800", 1, ValueError, "Unicode"),
    ({"keys": "text"}, ["a", 7], 1, TypeError, "must be str"),
    ({"keys": "text"}, pd.Series(["a", None]), 1, ValueError, "missing"),
    ({"keys": "bytes"}, "a", 1, TypeError, "must be bytes"),
    ({"dtype": "int64"}, 1, 0.5, ValueError, "whole"),
    ({"dtype": "int64"}, 1, 2**63, OverflowError, "beyond int64"),
    ({"dtype": "int64"}, [1], np.array([2**63], np.uint64), OverflowError, "beyond int64"),
    ({"dtype": "int64"}, [1], np.array([-(2**63)]), OverflowError, "beyond int64"),
    ({"dtype": "int64"}, [1], np.array([1e19]), OverflowError, "beyond int64"),
    ({"dtype": "float32"}, 1, 1e39, OverflowError, "overflow float32"),
    ({}, [1, 1], [1e308, 1e308], OverflowError, "overflow float64"),
]


@pytest.mark.parametrize(("arguments", "keys", "values", "error", "message"), BAD)
def test_bad_input_is_named_and_changes_nothing(arguments, keys, values, error, message):
    first = {"text": "k", "bytes": b"k"}.get(arguments.get("keys"), 5)
    sketch = sketch_of({first: 3}, scheme="compact", **arguments)
    before = sketch.to_bytes()
    with pytest.raises(error, match=message):
        sketch.update(keys, values)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("start", [{}, {1: 0.1}])
@pytest.mark.parametrize("snapshot", [0, 2**30])
def test_a_fault_in_a_late_batch_undoes_the_early_ones(start, snapshot, monkeypatch):
    monkeypatch.setattr(backends.Backend, "batch_limbs", 400)
    monkeypatch.setattr(measurements, "_SMALL_BYTES", snapshot)
    sketch, values = sketch_of(start), np.full(1000, 0.3)
    before, values[777] = sketch.to_bytes(), np.inf
    with pytest.raises(ValueError, match="position 777"):
        sketch.update(np.arange(1000), values)
    with pytest.raises(ValueError, match="position 777"):
        sketch.update_dense(values)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("offset", [0, 2**64 - 3, 2**128 - 3])
def test_dense_vectors_land_at_their_offset(offset):
    sketch, x = gs.Sketch(10, 2**130), [0, 4, 0, -2, 9, 0]
    sketch.update_dense(np.array(x, np.float16), offset)
    assert same(sketch, sketch_of({offset + j: v for j, v in enumerate(x)}, n=2**130))


def test_bad_dense_input():
    sketch = gs.Sketch(1, 100)
    for arguments, message in [
        ((np.ones(10), 91), "out of range"),
        ((np.ones(10), -1), "offset"),
        ((np.ones((20, 20)),), "out of range"),
        ((3.0,), "one-dimensional"),
    ]:
        with pytest.raises(ValueError, match=message):
            sketch.update_dense(*arguments)
    with pytest.raises(TypeError, match="needs keys='index'"):
        gs.Sketch(1, keys="ip").update_dense([1])


def test_single_updates_equal_a_batch_and_estimates_see_them():
    sketch = gs.Sketch(10, dtype="int64")
    for i in range(70_000):
        sketch.update(i % 7, i % 3 - 2)
    expected = {key: sum(i % 3 - 2 for i in range(key, 70_000, 7)) for key in range(7)}
    assert sketch.estimate(3) == expected[3] and sketch.estimate([99]).tolist() == [0]
    assert same(sketch, sketch_of(expected, dtype="int64"))


def test_progress_is_shown_on_request(capsys):
    gs.Sketch(1).update(np.arange(10), progress=True)
    assert "100%" in capsys.readouterr().err


def test_input_is_left_as_it_was():
    keys, values = pa.array(["x" * 32, "y" * 32]), np.array([3, 4])
    assert recovered(keys, values, keys="text") == {"y" * 32: 4, "x" * 32: 3}
    assert keys.to_pylist() == ["x" * 32, "y" * 32] and values.tolist() == [3, 4]


@pytest.mark.parametrize("wrap", [np.array, np.asfortranarray, lambda rows: rows])
def test_a_dense_array_of_any_shape_goes_in_c_order(wrap):
    sketch = gs.Sketch(10, 100, scheme="scan")
    sketch.update_dense(wrap([[[0, 1, 2]], [[3, 0, 5]]]), 10)
    assert sketch.recover().to_dict() == {15: 5, 13: 3, 12: 2, 11: 1}


def test_sparse_columns_of_pandas_are_taken():
    keys, values = (
        pd.Series(column, dtype="Sparse[int64]") for column in ([0, 7, 0], [2, 0, 2**53 + 1])
    )
    assert recovered(keys, values) == recovered(keys.array, values.array) == {0: 2**53 + 3}
    with pytest.raises(ValueError, match="finite"):
        gs.Sketch(1).update_dense(pd.Series([1.0, np.nan], dtype="Sparse[float64]"))


@pytest.mark.parametrize(
    "wrap", [lambda times: times, pd.Series, pd.Index, pa.array, pl.Series, list, min]
)
def test_times_are_neither_keys_nor_values(wrap):
    times, sketch = wrap(np.array([5], "timedelta64[ns]")), gs.Sketch(1)
    for arguments in ((times, 1), ([1], times)):
        with pytest.raises(TypeError, match=r"cannot be times|must be .*timedelta"):
            sketch.update(*arguments)


def test_periods_and_intervals_are_named_and_dictionaries_of_views_are_taken():
    periods = pd.Series(pd.period_range("2026-01", periods=2, freq="M"))
    for column, name in (
        (periods, "period"),
        (periods.astype("category"), "period"),
        (pd.Series(pd.cut([1, 2], 2)), "interval"),
    ):
        for given in column, column.array, pd.Index(column):
            with pytest.raises(TypeError, match=name):
                gs.Sketch(5).update(given)
    for scheme in "lean", "compact":
        sketch = gs.Sketch(5, keys="bytes", scheme=scheme)
        sketch.update(
            pa.DictionaryArray.from_arrays([0, 1, 0], pa.array([b"a", b"b"], pa.binary_view()))
        )
        assert sketch.recover().to_dict() == {b"a": 2, b"b": 1}
