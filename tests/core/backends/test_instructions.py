"""The loops of `deal.cu`, counted in the SASS for sm_80. docs/cuda.md gives these counts."""

import importlib.metadata
import re
import subprocess
import types

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._core.backends import sources
from gpu_sparse._core.backends.device_columns import DeviceColumns, KeyColumn
from gpu_sparse._core.matrix import blocks_of
from gpu_sparse._schemes.lean.dealing import defines_for

from emulation.compiling import ARCHITECTURES, USAGE, compiled

pytestmark = pytest.mark.toolchain
FLOW = ("ipv4", "ipv4", "uint16", "uint16", "uint8")
#: A plan's arguments, and the types of its columns.
KEYS = {
    "ipv4": ({"keys": "ipv4"}, ["uint32"]),
    "flows": ({"keys": FLOW}, ["uint32", "uint32", "uint16", "uint16", "uint8"]),
    "64 bits": ({}, ["int64"]),
    "128 bits": ({"keys": ("uint32",) * 4}, ["uint32"] * 4),
    "text": ({"keys": "text"}, ["uint64"] * 2),
}
INSTRUCTION = re.compile(r"/\*([0-9a-f]{4,})\*/\s+(.*?);")
WARP = 32


def built(kind, weights, arch="80", k=1000):
    """The cubin, having checked that nothing in it spills."""
    pytest.importorskip("cupy")
    arguments, dtypes = KEYS[kind]
    shifts = np.cumsum([0, *(8 * np.dtype(dtype).itemsize for dtype in dtypes)]).tolist()
    parts = [
        KeyColumn(np.zeros(1, dtype), shift, 0, 0)
        for dtype, shift in zip(dtypes, shifts, strict=False)
    ]
    columns = DeviceColumns(parts, np.zeros(1, weights), -(-shifts[-1] // 64))
    block = blocks_of(gs.plan(k, scheme="lean", **arguments))[-1]
    cubin, log, _ = compiled(sources.source("deal", "float64", defines_for(block, columns)), arch)
    assert "warning" not in log, log
    assert [(stores, loads) for _, stores, loads, _ in USAGE.findall(log)] == [("0", "0")] * 4
    return cubin


def loops_of(cubin, folder):
    """By kernel, each loop's instructions: from a backward branch's target to the branch."""
    files = importlib.metadata.files("nvidia-cuda-nvdisasm")
    (program,) = (file.locate() for file in files if file.name == "nvdisasm")
    (folder / "deal.cubin").write_bytes(cubin + b"\0")  # which CuPy strips
    text = subprocess.check_output([program, "-c", folder / "deal.cubin"], text=True)
    loops = {}
    for name, body in re.findall(r"\n\.text\.(\w+):(.*?)(?=\n//-----|\Z)", text, re.S):
        labels, seen = {}, []
        for line in body.splitlines():
            if label := re.match(r"(\.L\w+):", line):
                labels[label[1]] = len(seen)
            elif instruction := INSTRUCTION.search(line):
                seen.append(instruction[2])
                target = re.search(r"BRA.*`\((\.L\w+)\)", seen[-1])
                if target and target[1] in labels:
                    loops.setdefault(name, []).append(seen[labels[target[1]] :])
    return types.SimpleNamespace(**loops)


def having(loops, opcode):
    """The lengths of the loops that have an instruction, the shortest first."""
    return sorted(len(loop) for loop in loops if any(opcode in each for each in loop))


@pytest.mark.parametrize("weights", ["int32", "int64"])
@pytest.mark.parametrize(
    ("kind", "dealt", "across", "most"), [("ipv4", 16, 32, 12), ("flows", 8, 8, 45)]
)
def test_warp_instructions_for_a_key(kind, dealt, across, most, weights, tmp_path, record_property):
    loops = loops_of(built(kind, weights), tmp_path)
    (counting,) = having(loops.count_cells, "ATOMS")
    of_table, of_tile = having(loops.deal_records, "ATOMS")
    summing = having(loops.sum_records, "IDP")[0]
    each = (
        counting / (4 * WARP),
        (of_tile + 2 * of_table) / (dealt * WARP),
        3 * summing / (4 * across),
    )
    listed = " + ".join(f"{count:.1f}" for count in each)
    record_property("report", f"{kind} with {weights}: {listed} warp instructions for a key")
    assert sum(each) <= most


@pytest.mark.parametrize("kind", KEYS)
def test_no_variant_spills(kind):
    for arch in ARCHITECTURES if kind == "flows" else ["80"]:
        built(kind, "int64", arch)
    built(kind, "float64", k=10_000)
