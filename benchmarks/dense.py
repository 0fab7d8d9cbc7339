"""Dense vectors: `scan` beside a Count-Sketch in PyTorch, and its time at n = 2^28."""

import functools
import sys

import numpy as np
import torch

import gpu_sparse as gs
from gpu_sparse._core.backends import host_backend
from gpu_sparse._schemes import phi_of

import training
from harness import race, speedup, table

N, K = 2**21, 2000


def vectors():
    rng = np.random.default_rng(0)
    yield "Student t(3)", rng.standard_t(3, N)
    yield "Signed lognormal", rng.lognormal(size=N) * rng.choice([-1, 1], N)
    yield "Gradient of a network", training.real_gradient(N)


def recall():
    for name, vector in vectors():
        x = torch.from_numpy(vector.astype(np.float32))
        peer, top = training.CountSketch(N, N // 20), np.argsort(-abs(vector))[:K]

        def ours(x=x):
            sketch = gs.Sketch(K, N, scheme="scan", rows=N // 20, dtype="float32", device="cpu")
            sketch.update_dense(x)
            return sketch.recover(fill=True).keys

        timings = race(
            {"ours": ours, "peer": lambda x=x, peer=peer: peer.top(peer.measure(x), K).numpy()}, 5
        )
        recalls = (f"{np.isin(timing.result, top).mean():.3f}" for timing in timings.values())
        yield [name, *recalls, f"{speedup(*timings.values())}, {timings['ours']}"]


def large():
    n, rng = 2**28, np.random.default_rng(0)
    sketch = gs.Sketch(1000, n, scheme="scan", device="cpu")
    keys = rng.choice(n, 6000, replace=False)
    sketch.update(keys, np.concatenate([rng.uniform(100, 1000, 1000), rng.normal(size=5000)]))
    phi = phi_of(sketch.plan, host_backend())
    one_scan = functools.partial(
        phi.kernels.heavy_buckets, phi.blocks[0], sketch.measurements, 1.0, 1000
    )
    timings = race({"scan": one_scan, "recover": sketch.recover}, 0)
    result = timings["recover"].result
    found = f"{np.isin(result.keys, keys[:1000]).sum()} of 1000, {result.status}"
    yield [found, timings["recover"], f"{timings['recover'].median / timings['scan'].median:.2f}"]


def main():
    torch.set_num_threads(gs.get_threads())
    header = ["Vector", "Recall, `scan`", "Recall, Count-Sketch", "Speed over Count-Sketch"]
    table("dense", header, recall())
    if "small" not in sys.argv:
        table("large scan", ["Found", "Time", "In scans"], large())


if __name__ == "__main__":
    main()
