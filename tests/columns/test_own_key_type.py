"""A key type is one object in one table. This one is defined here, and the library serves it."""

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._columns.columns import BadValue, is_arrow
from gpu_sparse._columns.keys import KEY_TYPES, KeyCodec, KeyType

from support import same, sketch_of

A, B = "02:00:5e:10:00:01", "ff:ff:ff:ff:ff:fe"


class MacCodec(KeyCodec):
    def encode(self, column):
        keys = column.to_pylist() if is_arrow(column) else column
        for position, key in enumerate(keys):
            if not self.accepts(key):
                raise BadValue(f"key {key!r} is not a MAC address", position)
        return np.array([int(key.replace(":", ""), 16) for key in keys], np.uint64)[:, None]

    def decode(self, limbs):
        valid = limbs[:, 0] < self.n
        keys = [(number % self.n).to_bytes(6).hex(":") for number in limbs[:, 0].tolist()]
        return np.array(keys, object), valid

    def accepts(self, key):
        return isinstance(key, str) and len(key) == 17 and key[2::3] == ":" * 5


@pytest.fixture(autouse=True)
def mac(monkeypatch):
    key_type = KeyType(name="mac", size=6, codec=MacCodec, narrow=True, written_as="text")
    monkeypatch.setitem(KEY_TYPES, "mac", key_type)


@pytest.mark.parametrize("scheme", ["lean", "compact", "expander"])
def test_it_is_measured_saved_and_recovered(scheme, device):
    sketch = sketch_of({A: 5, B: -7}, keys="mac", scheme=scheme, device=device)
    sketch.update(A, 1)
    assert sketch.plan.n == 2**48 and sketch.recover().to_dict() == {B: -7, A: 6}
    assert same(gs.from_bytes(sketch.to_bytes(), "cpu"), sketch)
    with pytest.raises(ValueError, match=r"not a MAC address \(at position 1\)"):
        sketch.update([A, "02:00"])


@pytest.mark.parametrize(("other", "value"), [("uint16", 443), ("mac", B), ("text", "é" * 40)])
def test_it_is_part_of_a_tuple(other, value):
    signal = {(A, value): 3, (B, value): -2}
    assert sketch_of(signal, keys=("mac", other), scheme="lean").recover().to_dict() == signal


def test_lean_sizes_it_by_its_bytes():
    def rows(*parts):
        return gs.plan(1000, keys=(*parts, "text"), scheme="lean").rows

    assert rows("uint32") < rows("mac") < rows("int64") + 1


@pytest.mark.parametrize("sketch", ["", "--scheme lean"])
def test_the_command_reads_it(top, sketch):
    rows = f"item,n\n{A},2\n{B},1\n{A.upper()},3\n"
    assert top(rows, "--key item --weight n --keys mac", sketch=sketch).items == {A: 5, B: 1}
