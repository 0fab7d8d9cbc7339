"""On a machine with a GPU: the doctor, the device tests and a benchmark, as gpu-report.md."""

import contextlib
import functools
import io
import itertools
import re
import subprocess
import sys
import traceback
from pathlib import Path
from unittest import mock

import gpu_sparse as gs
from gpu_sparse._cli import main as command
from gpu_sparse._core.backends import devices
from gpu_sparse._schemes.lean import dealing
from gpu_sparse._sketches import device_inbox

import gpu_peers
from harness import (
    FLOW,
    K,
    accuracy,
    distinct,
    flows,
    measured,
    packet_sizes,
    race,
    speedup,
    table,
    totals,
    zipf,
)

ROOT = Path(__file__).parents[1]
SCHEMES = ("lean", "robust", "expander")
_TAKES_A_DEVICE = re.compile(r"^def test\w+\([^)]*\b(cuda|device)\b", re.M)


def doctor():
    print("```text")
    try:
        return command(["doctor"]) == 0
    finally:
        print("```")


def _pytest(*arguments):
    """Only the files that take a device are collected. The `report` extra has what they import."""
    files = [p for p in ROOT.glob("tests/**/test_*.py") if _TAKES_A_DEVICE.search(p.read_text())]
    pytest = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"]
    return subprocess.run([*pytest, *arguments, *files], cwd=ROOT, capture_output=True, text=True)


def device_tests(selection=("-m", "gpu")):
    done = _pytest(*selection)
    print("```text", (done.stdout + done.stderr)[-20_000:].strip(), "```", sep="\n")
    return done.returncode == 0 and " passed" in done.stdout


def collect():
    """Exit with an error unless the device tests can be imported here, and there are some."""
    done = _pytest("-m", "gpu", "--collect-only")
    print(done.stdout + done.stderr if done.returncode else done.stdout.splitlines()[-1])
    sys.exit(done.returncode)


def contest(keys, k, schemes, repeats):
    import cupy

    there, truth, floor = cupy.asarray(keys), totals(keys), gpu_peers.CountSketch(cupy)
    ours = functools.partial(measured, there, k=k, device="cuda")
    timings = race(
        {
            "Count-Sketch": lambda: floor.measure(there),
            "Sort and sum": lambda: gpu_peers.sort_and_sum(cupy, there, k),
        }
        | {f"`{scheme}`": functools.partial(ours, scheme=scheme) for scheme in schemes},
        repeats,
    )
    peers = list(timings.values())[:2]
    for name, timing in timings.items():
        found, recovery = timing.result, ""
        if name == "Count-Sketch":
            found, recovery = floor.top(found, truth[0], k), "is told the keys"
        elif name != "Sort and sum":
            recovery = race({"": found.recover}, min(repeats, 3))[""]
            found = recovery.result.to_dict()
        ratios = (speedup(timing, peer) for peer in peers)
        yield [name, timing, *ratios, recovery, f"{accuracy(found, *truth, k)[0]:.3f}"]


def benchmark(updates=50_000_000, k=K, schemes=SCHEMES, repeats=7):
    print(
        f"{updates:,} keys that are already on the device, k = {k} and n = 2^32, timed to "
        "finished measurements. Above 1× is faster. Distinct keys have no heavy ones to recall."
    )
    header = ["Method", "Time", "Over Count-Sketch", "Over sort and sum", "Recovery", "Recall"]
    for name, keys in ("Zipf(1.1)", zipf(updates)), ("Distinct", distinct(updates)):
        table(name, header, contest(keys, k, schemes, repeats))
    return True


def paths(counts=(2**14, 2**16, 2**18, 2**22), ks=(100, 1000, 10_000), repeats=5):
    """Each way into `lean`, forced in turn, so that the thresholds between them can be checked."""
    import cupy

    def forced(least_load, *arguments, **plan):
        with (
            mock.patch.object(dealing, "LEAST_LOAD", least_load),
            mock.patch.object(device_inbox, "LARGEST_BATCH", 0),
        ):
            return measured(*arguments, scheme="lean", device="cuda", **plan)

    def rows():
        for k, count in itertools.product(ks, counts):
            sizes = cupy.asarray(packet_sizes(count))
            for spread, keys in ("Zipf", zipf(count)), ("distinct", distinct(count)):
                there, five = cupy.asarray(keys), tuple(map(cupy.asarray, flows(keys)))
                for name, given, plan in [
                    ("32 bits, weight 1", (there,), {}),
                    ("32 bits, packet sizes", (there, sizes), {}),
                    ("flows, packet sizes", (five, sizes), {"keys": FLOW}),
                ]:
                    cells = gs.plan(k, scheme="lean", **plan or {"n": 2**32}).stages[0].b2
                    calls = {
                        load: functools.partial(forced, load, *given, k=k, **plan)
                        for load in (0, 2**60)
                    }
                    yield [
                        k,
                        f"{count:,}",
                        f"{count / cells:.0f}",
                        f"{name}, {spread}",
                        *race(calls, repeats).values(),
                    ]

    table("paths", ["k", "Keys", "For each cell", "Stream", "Dealing", "Global atomics"], rows())
    return True


def write(path, parts):
    """Run each part with its output as a section, and return whether all went well.

    The file is rewritten after each, so that a crash of the driver loses only the rest.
    """
    report, healthy = io.StringIO(), True
    for title, part in parts.items():
        print(f"{title}...", file=sys.stderr)
        with contextlib.redirect_stdout(report):
            print(f"## {title}\n")
            try:
                passed = part()
            except Exception:
                passed = False
                print("```text", traceback.format_exc(), "```", sep="\n")
            print("" if passed else "\n**Failed.**\n")
        healthy &= passed
        path.write_text(report.getvalue().replace(str(ROOT), "."), encoding="utf-8")
    return healthy


def main():
    if reason := devices.why_no_gpu():
        sys.exit(f"There is no GPU to report on: {reason}")
    path = Path("gpu-report.md")
    healthy = write(
        path, {"Doctor": doctor, "Device tests": device_tests, "Speed": benchmark, "Paths": paths}
    )
    print(f"{'All passed' if healthy else 'Something failed'}. Paste {path} into an issue.")
    sys.exit(not healthy)


if __name__ == "__main__":
    main()
