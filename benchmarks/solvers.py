"""Recovery against LP and OMP."""

import functools
import warnings

import numpy as np

import gpu_sparse as gs

import baselines
from harness import K, N, finish, race, speedup, table


def dense(x, **arguments):
    sketch = gs.Sketch(**{"k": K, "n": N} | arguments)
    sketch.update_dense(x)
    return finish(sketch)


def solvers():
    n, k, rng = 2**12, 32, np.random.default_rng(0)
    x = rng.choice([-1, 1], n) / (1.0 + rng.permutation(n)) ** 1.5
    tail = np.sort(abs(x))[:-k].sum()
    decoders, rows = {}, {}
    for name, kind in (
        ("LP (HiGHS)", baselines.LinearProgram),
        ("OMP", baselines.OrthogonalMatchingPursuit),
    ):
        system = kind(n, k, 24 * k)
        decoders[name], rows[name] = (
            functools.partial(system.decode, system.measure(x)),
            system.rows,
        )
    for scheme in ("lean", "expander", "scan"):
        sketch = dense(x, k=k, n=n, scheme=scheme)
        decoders[f"`{scheme}`"] = lambda sketch=sketch: sketch.recover().to_dense()
        rows[f"`{scheme}`"] = sketch.plan.rows
    timings = race(decoders, 1)
    for name, timing in timings.items():
        ratio = abs(timing.result - x).sum() / tail
        yield [
            name,
            f"{rows[name]:,}",
            timing,
            speedup(timing, timings["LP (HiGHS)"]),
            f"{ratio:.3f}",
        ]


def main():
    warnings.filterwarnings("ignore", "This plan has")
    header = ["Method", "Rows", "Decode", "Against LP", "Error ratio"]
    table("solvers", header, solvers())


if __name__ == "__main__":
    main()
