"""The README's table, copied from those that the other benchmarks wrote."""

import re

import gpu_sparse as gs

from harness import DOCS, FLOW, K, N, table

LEAN = {
    '`"ipv4"`': ("IPv4 addresses", {"keys": "ipv4"}),
    "64-bit integers": ("64-bit integers", {}),
    "Flows": ("Flows of five fields", {"keys": FLOW}),
    "Text of 16 bytes": ("Text of 16 bytes", {"keys": "text", "key_bytes": 16}),
    "URLs of 70 bytes": ("URLs of 70 bytes", {"keys": "text", "key_bytes": 70}),
}


def written(name):
    """A table of the page on performance: the first word of each cell, by its row's name."""
    page = (DOCS / "performance.md").read_text()
    text = re.search(rf"<!-- table: {name} -->(.*?)<!-- end -->", page, re.DOTALL)[1]
    rows = (line.strip("| ").split(" | ") for line in text.strip().splitlines())
    return {first: [cell.partition(" ")[0] for cell in rest] for first, *rest in rows}


def size(scheme, **arguments):
    megabytes = gs.plan(K, scheme=scheme, **arguments).nbytes / 1e6
    return f"{megabytes:,.{int(megabytes < 10)}f} MB"


def rows():
    for name, (keys, arguments) in LEAN.items():
        small = written("batches").get(keys.removesuffix(" of five fields"), ["", ""])[1]
        yield ["`lean`", keys, small, *written("streams")[name][:2], size("lean", **arguments)]
    robust = written("schemes")["`robust`"][2:]
    yield ["`robust`", "32-bit integers", "", *robust, size("robust", n=N)]
    slowest = written("proved")[f"{K:,}"][3]
    yield [
        "`proved`",
        "32-bit integers, weight 1, two threads",
        "",
        slowest,
        "",
        size("proved", n=N),
    ]


if __name__ == "__main__":
    speeds = ["Skewed, 1,000 rows a call", "Skewed, one call", "Distinct, one call"]
    table("headline", ["Scheme", "Keys", *speeds, "Size"], rows())
