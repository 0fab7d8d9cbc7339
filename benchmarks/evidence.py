"""The audit over a grid of plans: the evidence in docs/guarantees.md. It takes about an hour."""

import itertools
import sys
import warnings

import gpu_sparse as gs
from gpu_sparse import audit

from harness import table

SEEDS = (0, 1, 2)
WIDTHS = (20, 32, 64)
GRIDS = {
    "expander": ((0.5, 0.25, 0.1), (10, 300, 1000), WIDTHS),
    "paper": ((0.5, 0.25), (10, 30), WIDTHS),
    "compact": ((0.5,), (1000,), WIDTHS),
    "scan": ((0.5,), (1000,), (20,)),
}
OBLIVIOUS = ("step", "flat", "power", "sparse: ±1", "sparse: spread", "sparse: positive")


def worst(reports, prefixes=("",)):
    """The largest (ratio, name) among the signals whose names start with one of `prefixes`."""
    pairs = (pair for report in reports for pair in report.ratios.items())
    return max((ratio, name) for name, ratio in pairs if name.startswith(prefixes))


def summary(reports):
    ratio, name = worst(reports)
    sparse = "exact" if worst(reports, ("sparse",))[0] == 1 else "**wrong**"
    return [f"{ratio:.3f}", name, f"{worst(reports, OBLIVIOUS)[0]:.3f}", sparse]


def grid(scheme):
    epsilons, ks, widths = GRIDS[scheme]
    for eps, k in itertools.product(epsilons, ks):
        plans = [gs.plan(k, 2**w, eps, scheme=scheme, seed=s) for w in widths for s in SEEDS]
        reports = [audit.run(plan) for plan in plans]
        yield [f"`{scheme}`", eps, k, *summary(reports)]


def others():
    cases = {
        "`expander`, n = 2^128": (gs.plan(300, 2**128), 2**22),
        "`expander`, n = 2^512": (gs.plan(300, 2**512), 2**22),
        "`expander`, n = 2^32, search 2^28": (gs.plan(1000, 2**32), 2**28),
        "`expander`, n = 2^32, B2 halved": (gs.plan(1000, 2**32, tuning=gs.Tuning(b2=1500)), 2**22),
    }
    for name, (plan, search) in cases.items():
        yield [name, plan.eps, plan.k, *summary([audit.run(plan, search=search)])]


def main():
    warnings.filterwarnings("ignore", "This plan has")
    header = ["Plan", "eps", "k", "Worst ratio", "Its signal", "Worst blind to Φ", "k-sparse"]
    for name in sys.argv[1:] or [*GRIDS, "others"]:
        table(name, header, others() if name == "others" else grid(name))


if __name__ == "__main__":
    main()
