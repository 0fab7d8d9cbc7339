"""Write the golden files of a new format version or layout: ``python tools/make_golden.py v1``.

A released folder is never written again. Every later release must pass on it as it is.
"""

import hashlib
import itertools
import json
import pickle
import sys
import warnings
from pathlib import Path

import gpu_sparse as gs

#: For each key type: its plan arguments and two keys. Bytes are written in hexadecimal.
KEYS = {
    "index": ({"n": 2**20}, [0, 2**20 - 1]),
    "int64": ({}, [-(2**63), 2**53 + 1]),
    "ip": ({}, ["192.0.2.1", "2001:db8::1"]),
    "text": ({"key_bytes": 4}, ["007", "é\0"]),
    "bytes": ({"key_bytes": 3}, ["", "00ff00"]),
}
VALUES = {"int64": [2**53 + 1, -3], "float64": [0.1, -2.5], "float32": [1.5, -0.25]}
SCHEMES = ("expander", "paper", "compact", "scan")


def native(arguments, keys):
    return [bytes.fromhex(key) for key in keys] if arguments.get("keys") == "bytes" else keys


def sketches(folder):
    for scheme, kind, dtype in itertools.product(SCHEMES, KEYS, VALUES):
        if scheme == "scan" and kind != "index":
            continue
        sizes, keys = KEYS[kind]
        arguments = {"k": 2, "eps": 1.0, "keys": kind, "scheme": scheme, "dtype": dtype} | sizes
        sketch = gs.Sketch(**arguments, device="numpy")
        sketch.update(native(arguments, keys), VALUES[dtype])
        name = f"{scheme}-{kind}-{dtype}.gsk"
        sketch.save(folder / name)
        if (scheme, kind, dtype) == ("compact", "index", "int64"):
            (folder / "compact-index-int64.pickle").write_bytes(pickle.dumps(sketch, protocol=4))
        yield {"file": name, "arguments": arguments, "keys": keys, "values": VALUES[dtype]}


def columns():
    widths = {"scan": (10, 30)} | dict.fromkeys(SCHEMES[:3], (1, 20, 32, 33, 64, 128, 512))
    cases = [({"scheme": s, "n": 2**b}, 2**b - 1) for s, bits in widths.items() for b in bits]
    cases += [({"keys": "text"}, "heavy"), ({"keys": "ip", "seed": 2**64 - 1}, "2001:db8::1")]
    cases += [({"keys": "bytes", "key_bytes": 256, "scheme": "compact"}, "ab" * 256)]
    cases += [({"k": 30_000, "scheme": "compact"}, 7), ({"k": 2000, "eps": 0.3, "seed": 1}, 7)]
    for arguments, key in cases:
        arguments = {"k": 3, "dtype": "int64"} | arguments
        column = gs.Sketch(**arguments, device="numpy").matrix(native(arguments, [key]))
        signed = [
            int(sign * (row + 1)) for row, sign in zip(column.indices, column.data, strict=True)
        ]
        digest = hashlib.sha256(json.dumps(signed).encode()).hexdigest()
        yield {"arguments": arguments, "key": key, "first": signed[:10], "sha256": digest}


def sizes():
    ks, epsilons = (1, 300, 1000, 54_321), (1.0, 0.5, 0.3, 0.1, 0.02)
    for scheme, bits in itertools.product(SCHEMES, (8, 24, 32, 48, 64, 100, 128, 256, 512)):
        if scheme != "scan" or bits <= 30:
            plans = [gs.plan(k, 2**bits, eps, scheme=scheme) for k in ks for eps in epsilons]
            text = json.dumps([[vars(stage) for stage in plan.stages] for plan in plans])
            digest = hashlib.sha256(text.encode()).hexdigest()
            yield {"scheme": scheme, "bits": bits, "k": ks, "eps": epsilons, "sha256": digest}


def main():
    warnings.filterwarnings("ignore", "This plan has")
    folder = Path(__file__).parents[1] / "tests" / "golden" / sys.argv[1]
    folder.mkdir(parents=True)  # fails if it exists
    for name, rows in {
        "sketches": sketches(folder),
        "columns": columns(),
        "sizes": sizes(),
    }.items():
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


if __name__ == "__main__":
    main()
