"""The audit over a grid of plans: the evidence in docs/guarantees.md.

Arguments choose tables by name. The quickest plans come first. Large ones meet only the three
constructions that do most harm to the small ones, unless `whole` is given, which takes a day.
"""

import itertools
import sys
import time
import warnings

import gpu_sparse as gs
from gpu_sparse import audit
from gpu_sparse._backends import host_backend
from gpu_sparse._keys import key_codec
from gpu_sparse._schemes import phi_of
from gpu_sparse._two_layer.attacks import signals as attacks
from gpu_sparse.audit import _signals

from harness import table

BLIND = ("step", "flat", "power", "sparse: ±1", "sparse: spread", "sparse: positive")
STRONGEST = {
    "cancel: every bucket, 2 pieces": attacks._cancelling,
    "correlated: size 0.5": _signals._correlated,
    "together: 4 to a head": attacks._together,
}
LARGE = 1.3e9  # cells read in ranking every bucket once


def cost(plan):
    stage = plan.stages[0]
    return stage.d1 * stage.b1 * min(stage.d2, 16)


def robust():
    grid = itertools.product((10, 300, 1000), (32, 64, 256), (0.5, 0.25, 0.1))
    return sorted((gs.plan(k, 2**bits, eps, scheme="robust") for k, bits, eps in grid), key=cost)


def halved():
    """Undersized on purpose, to show that the audit bites."""
    (stage,) = gs.plan(300, 2**32, scheme="robust").stages
    for sizes in {"d1": stage.d1 // 2}, {"d2": stage.d2 // 2}, {"b2": stage.b2 // 2}:
        yield gs.plan(300, 2**32, scheme="robust", tuning=gs.Tuning(b1=stage.b1, **sizes))


def others():
    yield from (gs.plan(300, 2**bits, eps) for bits, eps in ((64, 0.5), (32, 0.5), (64, 0.25)))
    yield gs.plan(300, 2**32, scheme="compact")
    yield gs.plan(300, 2**32, scheme="lean")
    yield gs.plan(300, 2**20, scheme="scan")
    yield gs.plan(10, 2**32, scheme="paper")


def strongest(plan):
    """The ratios of `STRONGEST`, at the audit's default effort."""
    search, ratios = (
        attacks.NodeSearch(phi_of(plan, host_backend()), seed=0, budget=2**22, effort=1.0),
        {},
    )
    for name, family in STRONGEST.items():
        draft = next(draft for draft in family(search) if draft.name == name)
        keys, sketch = key_codec("index", plan.n).decode(draft.limbs)[0], gs.Sketch.from_plan(plan)
        sketch.update(keys, draft.values)
        ratios[name] = audit.error_ratio(sketch.recover(), keys, draft.values)
        del sketch  # the largest takes 8 GB
    return ratios


def worst(ratios, prefixes=("",)):
    """The largest (ratio, name) among the signals whose names start with one of `prefixes`."""
    return max((ratio, name) for name, ratio in ratios.items() if name.startswith(prefixes))


def row(plan, whole=False):
    start, whole = time.perf_counter(), whole or plan.scheme != "robust" or cost(plan) < LARGE
    ratios = audit.run(plan).ratios if whole else strongest(plan)
    tuned = [
        f"{name} = {size}" for name, size in vars(plan.tuning).items() if size and name != "b1"
    ]
    ratio, name = worst(ratios)
    return [
        ", ".join([f"`{plan.scheme}`", *tuned]),
        *(plan.eps, plan.k, plan.key_bits, len(ratios), f"{ratio:.3f}", name),
        f"{worst(ratios, BLIND)[0]:.3f}" if whole else "",
        ("exact" if worst(ratios, ("sparse",))[0] == 1 else "**wrong**") if whole else "",
        f"{time.perf_counter() - start:.0f}",
    ]


def main():
    warnings.filterwarnings("ignore", "This plan has")
    header = ["Plan", "eps", "k", "Key bits", "Signals", "Worst ratio", "Its signal", "Blind to Φ"]
    tables = {plans.__name__: plans for plans in (others, halved, robust)}
    for name in [name for name in sys.argv[1:] if name != "whole"] or tables:
        rows = (row(plan, "whole" in sys.argv) for plan in tables[name]())
        table(name, [*header, "k-sparse", "Seconds"], rows)


if __name__ == "__main__":
    main()
