"""How recovery time grows, what memory calls take, and how fast the library starts and stops."""

import functools
import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import psutil

import gpu_sparse as gs

from harness import DOCS, K, N, distinct, measured, race, speedup, table, totals, zipf

KS = {"lean": (100, 1000, 10_000, 100_000), "robust": (100, 1000, 10_000)}
WIDTHS = (20, 32, 48, 64)


def recovery_time(sketch):
    return race({"": sketch.recover}, 3)[""].median


def growth():
    figure, (by_k, by_n) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for scheme, ks in KS.items():
        times = [recovery_time(measured(*totals(zipf()), k=k, scheme=scheme)) for k in ks]
        exponent = np.log(times[-1] / times[0]) / np.log(ks[-1] / ks[0])
        by_k.loglog(ks, times, "o-", label=scheme)
        sketches = {bits: measured(zipf(n=2**bits), n=2**bits, scheme=scheme) for bits in WIDTHS}
        noise = np.random.default_rng(0).normal(size=sketches[32].plan.rows)
        sketches["noise"] = sketches[32].with_measurements(noise)
        timings = race({name: sketch.recover for name, sketch in sketches.items()}, 3)
        by_n.plot(WIDTHS, [1e3 * timings[bits].median for bits in WIDTHS], "o-", label=scheme)
        ratios = (speedup(timings[32], timings[name]) for name in (64, "noise"))
        yield [f"`{scheme}`", f"k^{exponent:.2f} up to {ks[-1]:,}", *ratios]
    by_k.loglog(ks, times[0] * np.array(ks) / ks[0], ":", color="grey", label="slope 1")
    by_k.set(xlabel="k", ylabel="recovery, s", title="n = 2^32")
    by_n.set(xlabel="log2 n", ylabel="recovery, ms", title="k = 1000", ylim=0, xticks=WIDTHS)
    by_k.legend(frameon=False)
    figure.suptitle(f"Zipf workload on {sketches[32].device}, {gs.get_threads()} threads")
    figure.savefig(DOCS / "growth.png", dpi=100)


def peak_growth(call):
    """The most that resident memory rose by during a call, sampled every millisecond."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch():
        while not done.wait(0.001):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    call()
    done.set()
    watcher.join()
    return (max(samples) - samples[0]) / 1e6


def memory_case(scheme, k, count):
    """Run in a fresh process, so that no freed memory is there to be reused."""
    keys = np.tile(zipf(10**6), count // 10**6)
    values = np.ones(count, np.float32)
    sketch = gs.Sketch(k, N, scheme=scheme, device="cpu")
    sketch.update(distinct(20 * k))
    update, recover = peak_growth(lambda: sketch.update(keys, values)), peak_growth(sketch.recover)
    size = sketch.plan.nbytes / 1e6
    print(f"`{scheme}`, k = {k:,};{count:,};{size:,.0f};{update:,.0f};{recover:,.0f}")


def memory():
    for case in [
        ("lean", K, 2 * 10**7),
        ("lean", 10**5, 2 * 10**7),
        ("expander", 8000, 10**7),
    ]:
        code = f"import growth; growth.memory_case{case}"
        yield run_python(code, cwd=sys.path[0]).strip().split(";")


def run_python(code, **options):
    return subprocess.check_output([sys.executable, "-c", code], text=True, **options)


def interrupt_delay(call):
    """Seconds from Ctrl-C to the end of a call."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    start = time.perf_counter()
    try:
        while True:
            call()
    except KeyboardInterrupt:
        return f"{time.perf_counter() - start - 1:.2f} s"
    finally:
        signal.signal(signal.SIGINT, previous)


def start_and_stop():
    first_use = "import gpu_sparse as gs; s = gs.Sketch(10); s.update([1, 2, 3]); s.recover()"
    codes = {"ours": first_use, "base": "import numpy, scipy.sparse"}
    timings = race({name: functools.partial(run_python, code) for name, code in codes.items()}, 3)
    yield [
        "Import, update and recover / importing NumPy and `scipy.sparse`",
        speedup(timings["base"], timings["ours"]),
    ]
    sketch, keys = measured([1]), np.arange(10**8)
    yield ["Ctrl-C in an update of 10^8 keys", interrupt_delay(lambda: sketch.update(keys))]
    yield [
        "Ctrl-C in a recovery with k = 10,000",
        interrupt_delay(measured(zipf(), k=10**4).recover),
    ]


def main():
    warnings.filterwarnings("ignore", "This plan has")
    header = ["Scheme", "From k = 100", "n = 2^64 / n = 2^32", "Noise / Zipf"]
    table("growth", header, growth())
    header = ["Plan", "Updates in one call", "Sketch", "Added by `update`", "Added by `recover`"]
    table("memory", header, memory())
    table("starting", ["Measure", "Result"], start_and_stop())


if __name__ == "__main__":
    main()
