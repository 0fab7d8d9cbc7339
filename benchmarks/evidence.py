"""The whole audit, at its default effort, on a range of plans. Arguments choose tables by name."""

import sys
import warnings

import gpu_sparse as gs
from gpu_sparse import audit

from harness import table

BLIND = ("step", "flat", "power", "sparse: ±1", "sparse: spread", "sparse: positive")


def proved():
    yield from (gs.plan(k, 2**32, scheme="proved") for k in (5, 30, 100))
    yield gs.plan(30, 2**32, scheme="proved", tuning=gs.Tuning(d2=4, b2=40))


def robust():
    for k, bits, eps in (10, 32, 0.5), (300, 32, 0.5), (400, 32, 1), (10, 64, 0.25), (10, 256, 0.5):
        yield gs.plan(k, 2**bits, eps, scheme="robust")


def others():
    yield gs.plan(300, 2**32, scheme="lean")
    yield gs.plan(300, 2**20, scheme="scan")
    yield gs.plan(10, 2**32, scheme="paper")


def old():
    yield gs.plan(300, 2**64, scheme="expander")
    yield gs.plan(300, 2**32, scheme="compact")


def worst(ratios, prefixes=("",)):
    """The largest (ratio, name) among the signals whose names start with one of `prefixes`."""
    return max((ratio, name) for name, ratio in ratios.items() if name.startswith(prefixes))


def row(plan):
    def shown(ratio):
        text = f"{ratio:.3f}".replace("inf", "∞")
        return f"**{text}**" if ratio > 1 + plan.eps else text

    ratios = audit.run(plan).ratios
    tuned = [f"{name} = {size}" for name, size in vars(plan.tuning).items() if size]
    ratio, name = worst(ratios)
    return [
        ", ".join([f"`{plan.scheme}`", *tuned]),
        *(f"{plan.eps:g}", plan.k, plan.key_bits, shown(ratio), name.partition(":")[0]),
        *(shown(worst(ratios, names)[0]) for names in (("sparse: swapped",), BLIND)),
    ]


def main():
    warnings.filterwarnings("ignore", "This plan has")
    header = ["Plan", "ε", "k", "Key bits", "Worst ratio", "Its signal", "Swapped", "Blind to Φ"]
    for name in sys.argv[1:] or ("proved", "others", "old", "robust"):
        table(f"audit of {name}", header, map(row, globals()[name]()))


if __name__ == "__main__":
    main()
