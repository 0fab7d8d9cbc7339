"""Two processes train a small network on scikit-learn's digits, with each way to send gradients."""

import functools
import itertools
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook

from gpu_sparse.torch import SketchState, sketch_hook

from harness import table

RANKS, COMPRESSION, K, RATE, MOMENTUM, BATCH = 2, 20, 200, 0.05, 0.9, 32
METHODS = (
    "none",
    "sketch_hook",
    "exact top-k",
    "Count-Sketch",
    "PowerSGD",
    "no overdue",
    "no sketch",
)


class CountSketch:
    """Five rows with medians. Its hashes are tables, made beforehand."""

    def __init__(self, n, rows, seed=0):
        generator, self.width = torch.Generator().manual_seed(seed), rows // 5
        self.slots = torch.randint(2 * self.width, (5, n), generator=generator)  # a cell and a sign
        self._narrow = self.slots.int()

    def measure(self, x):
        sums = torch.zeros(5, 2 * self.width).scatter_add_(1, self.slots, x.expand(5, -1))
        return sums[:, : self.width] - sums[:, self.width :]

    def top(self, y, k):
        a, b, c, d, e = (
            torch.cat([row, -row]).index_select(0, at)
            for row, at in zip(y, self._narrow, strict=True)
        )
        low, high = a.minimum(b).maximum(c.minimum(d)), a.maximum(b).minimum(c.maximum(d))
        median = low.minimum(high).maximum(low.maximum(high).minimum(e))
        return median.abs_().topk(k, sorted=False).indices


class ExactTopK(SketchState):
    """The same step, but knowing the true heaviest entries, which takes sending them all."""

    def _heavy_keys(self, unsent):
        total = unsent.clone()
        dist.all_reduce(total)
        return total.abs().topk(self.k).indices


class Medians(SketchState):
    """The same step and bytes, with a plain Count-Sketch."""

    def _heavy_keys(self, unsent):
        sketch = CountSketch(len(unsent), self._plan.rows, self.step)
        y = sketch.measure(unsent)
        dist.all_reduce(y)
        return sketch.top(y, self.k)


class Blind(SketchState):
    """The overdue entries alone, to show what the sketch adds."""

    def _heavy_keys(self, unsent):
        return torch.zeros(0, dtype=torch.long)


HOOKS = {
    "sketch_hook": SketchState,
    "exact top-k": ExactTopK,
    "Count-Sketch": Medians,
    "no overdue": functools.partial(SketchState, overdue=0),
    "no sketch": functools.partial(Blind, overdue=0.85),
}


def digits():
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return torch.tensor(images[order] / 16, dtype=torch.float32), torch.tensor(labels[order])


def network(width=256):
    torch.manual_seed(0)
    sizes = [64, width, width]
    layers = [
        part
        for a, b in itertools.pairwise(sizes)
        for part in (torch.nn.Linear(a, b), torch.nn.ReLU())
    ]
    return torch.nn.Sequential(*layers, torch.nn.Linear(width, 10))


def real_gradient(n):
    """The first n entries of a batch's gradient, in a wide network after a little training."""
    (images, labels), model = digits(), network(int(n**0.5))
    optimiser = torch.optim.SGD(model.parameters(), RATE)
    for batch in torch.arange(20 * BATCH).split(BATCH):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
        optimiser.step()
    return torch.cat([p.grad.ravel() for p in model.parameters()])[:n].numpy()


def train(method, data, steps):
    """Accuracy on held-out images as training goes, bytes a step, and whether the ranks agree."""
    (images, labels), model = data, torch.nn.parallel.DistributedDataParallel(network())
    kind = HOOKS.get(method)
    size = 4 * sum(p.numel() for p in model.parameters())
    if kind:
        model.register_comm_hook(state := kind(K, COMPRESSION, momentum=MOMENTUM), sketch_hook)
    elif method == "PowerSGD":
        state = powerSGD_hook.PowerSGDState(
            None, matrix_approximation_rank=3, start_powerSGD_iter=2
        )
        model.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    optimiser = torch.optim.SGD(model.parameters(), RATE, momentum=0 if kind else MOMENTUM)
    generator, curve = torch.Generator().manual_seed(dist.get_rank()), []
    for step in range(1, steps + 1):
        batch = torch.randint(1400, (BATCH,), generator=generator)
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
        optimiser.step()
        if step % 20 == 0:
            with torch.no_grad():
                curve.append(
                    (model.module(images[1400:]).argmax(1) == labels[1400:]).float().mean().item()
                )
    if method == "PowerSGD":
        size /= state.compression_stats()[0]
    elif kind and kind is not ExactTopK:
        size = state.bytes_per_step - (4 * (state._plan.rows + 2 * K)) * isinstance(state, Blind)
    weights = torch.cat([p.detach().ravel() for p in model.parameters()])
    everyone = [torch.empty_like(weights) for _ in range(RANKS)]
    dist.all_gather(everyone, weights)
    return {"curve": curve, "bytes": size, "equal": torch.equal(*everyone)}


def _rank(rank, folder, methods, steps):
    os.environ |= {"GPU_SPARSE_THREADS": "1"}
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=RANKS)
    data = torch.load(Path(folder, "digits"))
    results = {method: train(method, data, steps) for method in methods}
    Path(folder, f"{rank}.json").write_text(json.dumps(results))
    dist.destroy_process_group()


def compare(methods=METHODS, steps=400):
    """Each method's results, from two processes on the loopback interface."""
    with tempfile.TemporaryDirectory() as folder:
        torch.save(digits(), Path(folder, "digits"))
        torch.multiprocessing.spawn(_rank, (folder, methods, steps), RANKS)
        return json.loads(Path(folder, "0.json").read_text())


if __name__ == "__main__":
    found = compare()
    rows = (
        [name, f"{found['none']['bytes'] / r['bytes']:.1f}×", f"{r['curve'][-1]:.3f}", r["equal"]]
        for name, r in found.items()
    )
    table("training", ["Method", "Fewer bytes", "Accuracy", "Equal weights"], rows)
