"""Write golden files for new schemes: ``python tools/make_golden.py FOLDER SCHEME...``.

A released folder is never written again. Every later release must pass on it as it is.
"""

import hashlib
import itertools
import json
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
#: Keys that only `lean` takes.
LONG_KEYS = {
    "long-text": ({"keys": "text", "key_bytes": 8}, ["", "heavy é " * 90]),
    "pair": ({"keys": ["text", "int64"], "key_bytes": 4}, [["ab", -1], ["", 2**53 + 1]]),
}


def native(arguments, keys):
    keys = [tuple(key) if isinstance(key, list) else key for key in keys]
    return [bytes.fromhex(key) for key in keys] if arguments.get("keys") == "bytes" else keys


def sketches(folder, schemes):
    for scheme, kind, dtype in itertools.product(schemes, KEYS | LONG_KEYS, VALUES):
        if (scheme == "scan" and kind != "index") or (scheme != "lean" and kind in LONG_KEYS):
            continue
        sizes, keys = (KEYS | LONG_KEYS)[kind]
        arguments = {"k": 2, "eps": 1.0, "keys": kind, "scheme": scheme, "dtype": dtype} | sizes
        sketch = gs.Sketch(**arguments, device="numpy")
        sketch.update(native(arguments, keys), VALUES[dtype])
        name = f"{scheme}-{kind}-{dtype}.gsk"
        sketch.save(folder / name)
        yield {"file": name, "arguments": arguments, "keys": keys, "values": VALUES[dtype]}


def columns(schemes):
    cases = []
    for scheme in schemes:
        widths = (10, 30) if scheme == "scan" else (1, 20, 32, 33, 48, 64, 65, 128, 512)
        own = [({"n": 2**bits}, 2**bits - 1) for bits in widths]
        own += [({"k": 500, "n": 2**30, "eps": 0.3, "seed": 1}, 7)]
        if scheme != "scan":
            own += [({"keys": "text"}, "heavy"), ({"keys": "ip", "seed": 2**64 - 1}, "2001:db8::1")]
        cases += [(arguments | {"scheme": scheme}, key) for arguments, key in own]
    for arguments, key in cases:
        arguments = {"k": 3, "dtype": "int64"} | arguments
        column = gs.Sketch(**arguments, device="numpy").matrix(native(arguments, [key]))
        signed = [
            int(sign * (row + 1)) for row, sign in zip(column.indices, column.data, strict=True)
        ]
        digest = hashlib.sha256(json.dumps(signed).encode()).hexdigest()
        yield {"arguments": arguments, "key": key, "first": signed[:10], "sha256": digest}


def sizes(schemes):
    ks, epsilons = (1, 1000, 54_321), (0.5, 0.1)
    for scheme, bits in itertools.product(schemes, (8, 32, 48, 64, 100, 512)):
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
        "sketches": sketches(folder, sys.argv[2:]),
        "columns": columns(sys.argv[2:]),
        "sizes": sizes(sys.argv[2:]),
    }.items():
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


if __name__ == "__main__":
    main()
