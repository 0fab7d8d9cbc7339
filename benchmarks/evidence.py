"""The audit over a grid of plans: the evidence in docs/guarantees.md.

Arguments choose tables by name. The quickest plans come first, and the largest take hours each.
"""

import itertools
import sys
import time
import warnings

import gpu_sparse as gs
from gpu_sparse import audit

from harness import table

BLIND = ("step", "flat", "power", "sparse: ±1", "sparse: spread", "sparse: positive")


def robust():
    grid = itertools.product((10, 300, 1000), (32, 64, 256), (0.5, 0.25, 0.1))
    plans = [gs.plan(k, 2**bits, eps, scheme="robust") for k, bits, eps in grid]
    return sorted(plans, key=lambda plan: plan.cells_per_key * plan.stages[0].b1)


def halved():
    """Undersized on purpose, to show that the audit bites."""
    (stage,) = gs.plan(300, 2**32, scheme="robust").stages
    for sizes in {"d1": stage.d1 // 2}, {"d2": stage.d2 // 2}, {"b2": stage.b2 // 2}:
        yield gs.plan(300, 2**32, scheme="robust", tuning=gs.Tuning(b1=stage.b1, **sizes))


def others():
    yield from (gs.plan(300, 2**bits, eps) for bits, eps in ((64, 0.5), (32, 0.5), (64, 0.25)))
    yield gs.plan(300, 2**32, scheme="compact")
    yield gs.plan(300, 2**20, scheme="scan")
    yield gs.plan(10, 2**32, scheme="paper")


def worst(report, prefixes=("",)):
    """The largest (ratio, name) among the signals whose names start with one of `prefixes`."""
    return max((ratio, name) for name, ratio in report.ratios.items() if name.startswith(prefixes))


def row(plan):
    start, report = time.perf_counter(), audit.run(plan)
    tuned = [
        f"{name} = {size}" for name, size in vars(plan.tuning).items() if size and name != "b1"
    ]
    ratio, name = worst(report)
    return [
        ", ".join([f"`{plan.scheme}`", *tuned]),
        *(plan.eps, plan.k, plan.key_bits, f"{ratio:.3f}", name, f"{worst(report, BLIND)[0]:.3f}"),
        "exact" if worst(report, ("sparse",))[0] == 1 else "**wrong**",
        f"{time.perf_counter() - start:.0f}",
    ]


def main():
    warnings.filterwarnings("ignore", "This plan has")
    header = ["Plan", "eps", "k", "Key bits", "Worst ratio", "Its signal", "Blind to Φ", "k-sparse"]
    tables = {plans.__name__: plans for plans in (others, halved, robust)}
    for name in sys.argv[1:] or tables:
        table(name, [*header, "Seconds"], map(row, tables[name]()))


if __name__ == "__main__":
    main()
