"""Write golden files: ``python tools/make_golden.py FOLDER SCHEME... --narrow SCHEME...``.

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


#: Narrow types and their tuples, for the schemes that follow --narrow.
NARROW = {
    "ipv4": ({"keys": "ipv4"}, ["192.0.2.1", "255.255.255.255"]),
    **{f"uint{bits}": ({"keys": f"uint{bits}"}, [0, 2**bits - 1]) for bits in (8, 16, 32)},
    "socket": ({"keys": ["ipv4", "uint16"]}, [["192.0.2.1", 443], ["0.0.0.0", 65535]]),
    "flow": (
        {"keys": ["ipv4", "ipv4", "uint16", "uint16", "uint8"]},
        [["192.0.2.1", "198.51.100.7", 50000, 443, 6], ["0.0.0.0", "0.0.0.1", 0, 1, 255]],
    ),
    "full": ({"keys": ["uint32"] * 4}, [[1, 2, 3, 2**32 - 1], [0, 0, 0, 0]]),
    "ip-port": ({"keys": ["ip", "uint16"]}, [["2001:db8::1", 443], ["192.0.2.1", 0]]),
    "port-text": ({"keys": ["uint16", "text"], "key_bytes": 4}, [[443, "é"], [0, ""]]),
}


def native(arguments, keys):
    keys = [tuple(key) if isinstance(key, list) else key for key in keys]
    return [bytes.fromhex(key) for key in keys] if arguments.get("keys") == "bytes" else keys


def fits(arguments):
    """Whether the scheme takes these keys."""
    try:
        gs.plan(**arguments)
    except ValueError:
        return False
    return True


def sketches(folder, schemes, narrow):
    kinds = KEYS | LONG_KEYS | NARROW
    cases = [
        *itertools.product(schemes, kinds, VALUES),
        *itertools.product(narrow, [*NARROW, *LONG_KEYS], ["int64"]),
        *itertools.product(narrow, ["socket"], ["float64", "float32"]),
    ]
    for scheme, kind, dtype in cases:
        sizes, keys = kinds[kind]
        arguments = {"k": 2, "eps": 1.0, "keys": kind, "scheme": scheme, "dtype": dtype} | sizes
        if not fits(arguments) or (kind in NARROW and kind != "socket" and dtype != "int64"):
            continue
        if kind in LONG_KEYS and scheme != "lean":
            continue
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
        if not fits(arguments):
            continue
        column = gs.Sketch(**arguments, device="numpy").matrix(native(arguments, [key]))
        signed = [
            int(sign * (row + 1)) for row, sign in zip(column.indices, column.data, strict=True)
        ]
        digest = hashlib.sha256(json.dumps(signed).encode()).hexdigest()
        yield {"arguments": arguments, "key": key, "first": signed[:10], "sha256": digest}


def sizes(schemes):
    ks, epsilons = (1, 1000, 54_321), (0.5, 0.1)
    for scheme, bits in itertools.product(schemes, (8, 32, 48, 64, 100, 512)):
        if fits({"k": 1, "n": 2**bits, "scheme": scheme}):
            plans = [gs.plan(k, 2**bits, eps, scheme=scheme) for k in ks for eps in epsilons]
            text = json.dumps([[vars(stage) for stage in plan.stages] for plan in plans])
            digest = hashlib.sha256(text.encode()).hexdigest()
            yield {"scheme": scheme, "bits": bits, "k": ks, "eps": epsilons, "sha256": digest}


def main():
    warnings.filterwarnings("ignore", "This plan has")
    folder = Path(__file__).parents[1] / "tests" / "golden" / sys.argv[1]
    folder.mkdir(parents=True)  # fails if it exists
    schemes, _, narrow = (part.split() for part in " ".join(sys.argv[2:]).partition("--narrow"))
    for name, rows in {
        "sketches": sketches(folder, schemes, narrow),
        "columns": columns(schemes),
        "sizes": sizes(schemes),
    }.items():
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


if __name__ == "__main__":
    main()
