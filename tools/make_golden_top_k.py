"""Write golden files of `TopK`: ``python tools/make_golden_top_k.py FOLDER``.

A released folder is never written again. Every later release must pass on it as it is.
"""

import itertools
import json
import sys
from pathlib import Path

import gpu_sparse as gs

#: For each key type: its arguments, and its key of each number.
KEYS = {
    "index": ({"n": 2**32}, lambda i: 7919 * i),
    "ip": ({"keys": "ip"}, lambda i: f"2001:db8::{i + 1:x}" if i % 2 else f"192.0.2.{i}"),
    "flow": (
        {"keys": ["ipv4", "ipv4", "uint16", "uint16", "uint8"]},
        lambda i: (f"192.0.2.{i}", "198.51.100.7", 50_000 + i, 443, 6),
    ),
    "text": ({"keys": "text"}, lambda i: "é" * (i % 5) + str(i) * bool(i)),
}
UNITS = {"int64": 2**40 + 1, "float64": 0.1, "float32": 0.25}
#: With the default ledger all the keys fit, and with a small one it has been pruned.
STATES = {"exact": {}, "pruned": {"memory": 1500}}


def main(folder):
    folder.mkdir()  # fails if it exists
    for name, dtype, state in itertools.product(KEYS, UNITS, STATES):
        own, key_of = KEYS[name]
        arguments = {"k": 2, "dtype": dtype} | own | STATES[state]
        keys = [key_of(i % 40) for i in range(50)]
        values = [UNITS[dtype] * (i * i % 23 - 4) for i in range(50)]
        top = gs.TopK(**arguments, device="cpu")
        top.update(keys, values)
        path = folder / f"{name}-{dtype}-{state}.gsk"
        top.save(path)
        bounds = [bound.tolist() for bound in top.bounds(keys)]
        case = {"arguments": arguments, "keys": keys, "values": values, "bounds": bounds}
        path.with_suffix(".json").write_text(json.dumps(case) + "\n")


if __name__ == "__main__":
    main(Path(__file__).parents[1] / "tests" / "golden" / sys.argv[1])
