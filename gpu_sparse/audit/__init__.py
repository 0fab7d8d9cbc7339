"""Test a plan against signals chosen by someone who knows its Φ.

"For all" means one Φ for every signal, which random tests cannot show. An audit searches for hard
signals and reports the worst error ratio, ‖x̂ - x‖₁ / ‖x - x_k‖₁. It is evidence, not proof.
"""

import concurrent.futures
import dataclasses
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.checks import integer, real, show
from .._base.display import progress_bar, text_table
from .._base.files import replacing
from .._base.types import Host
from .._columns.keys import key_codec
from .._core.backends import host_backend
from .._core.decode import Recovery
from .._core.plan import Plan
from .._schemes import phi_of, scheme_of
from .._sketches import Sketch
from ._signals import drafts, search_for

__all__ = ["Report", "Signal", "error_ratio", "run", "signals"]

_ROUNDING = 1e-12  # of ‖x‖₁: an error this small is no error


@dataclasses.dataclass(frozen=True, eq=False)
class Signal:
    """A sparse vector with distinct index keys."""

    name: str
    keys: Host
    values: Host

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as CSV with the columns key and value, losing no digit."""
        pairs = zip(self.keys.tolist(), self.values.tolist(), strict=True)
        with replacing(path) as file:
            file.write(b"key,value\n")
            file.writelines(f"{key},{value!r}\n".encode() for key, value in pairs)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The outcome of an audit."""

    plan: Plan
    ratios: dict[str, float]  #: the error ratio on each signal, by name
    worst: Signal  #: the signal behind the largest

    @property
    def ratio(self) -> float:
        """The worst error ratio."""
        return self.ratios[self.worst.name]

    @property
    def passed(self) -> bool:
        """Whether no signal went over 1 + eps."""
        return self.ratio <= 1 + self.plan.eps

    def __repr__(self) -> str:
        rows = [["signal", "error ratio"], *([name, f"{r:.3f}"] for name, r in self.ratios.items())]
        verdict = "Passed" if self.passed else "Failed"
        return (
            f"{text_table(rows)}\n{verdict}: the worst is {self.ratio:.3f} ({self.worst.name}), "
            f"and the bound is {1 + self.plan.eps:g}."
        )


def error_ratio(result: Recovery, keys: Any, values: Any, k: int | None = None) -> float:
    """‖x̂ - x‖₁ / ‖x - x_k‖₁ for the x with these distinct keys and values; k is the plan's.

    If x is k-sparse the ratio is 0/0 or worse: it is 1 for an exact recovery, and else infinite.
    """
    values = np.asarray(values, np.float64)
    truth = dict(
        zip(keys.tolist() if hasattr(keys, "tolist") else keys, values.tolist(), strict=True)
    )
    if len(truth) != len(values):
        raise ValueError("keys must be distinct: add up the values of repeated keys first")
    wrong = sum(abs(value - truth.pop(key, 0.0)) for key, value in result.to_dict().items())
    error = float(wrong + sum(map(abs, truth.values())))
    tail = float(np.sort(abs(values))[::-1][result.plan.k if k is None else k :].sum())
    if tail:
        return error / tail
    return 1.0 if error <= _ROUNDING * abs(values).sum() else math.inf


def _as_index_plan(plan: Plan) -> Plan:
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must come from gpu_sparse.plan or Sketch.plan, got {show(plan)}")
    return scheme_of(plan).family(plan).on_indices(plan)


def signals(
    plan: Plan, *, seed: int = 0, search: int = 2**22, effort: float = 1.0
) -> Iterator[Signal]:
    """The audit's signals for a plan, built after looking at up to `search` keys' columns.

    The strongest constructions hash many more keys, in proportion to `search` and `effort`.
    """
    plan = _as_index_plan(plan)
    seed, search = integer("seed", seed, 0, 2**64 - 1), integer("search", search, 1, 2**32)
    effort = real("effort", effort, 1e-6, 1e9)
    searcher = search_for(plan)(phi_of(plan, host_backend()), seed, search, effort)
    codec = key_codec("index", plan.n)
    return (
        Signal(name, codec.decode(limbs)[0], values) for name, limbs, values in drafts(searcher)
    )


def run(
    plan: Plan,
    *,
    seed: int = 0,
    search: int = 2**22,
    effort: float = 1.0,
    device: str = "auto",
    progress: bool = False,
) -> Report:
    """Measure and recover each of `signals(plan)` in float64, and report the error ratios."""
    empty = Sketch.from_plan(_as_index_plan(plan), device)
    ratios: dict[str, float] = {}
    worst: list[Signal] = []

    def judge(signal: Signal) -> None:
        sketch = empty.empty_like()
        sketch.update(signal.keys, signal.values)
        ratios[signal.name] = error_ratio(sketch.recover(), signal.keys, signal.values)
        if not worst or ratios[signal.name] > ratios[worst[0].name]:
            worst[:] = [signal]

    # Signals are recovered while later ones are built.
    pool = concurrent.futures.ThreadPoolExecutor(1)
    try:
        with progress_bar(progress, unit="signal") as advance:
            judged = []
            for signal in signals(plan, seed=seed, search=search, effort=effort):
                judged.append(pool.submit(judge, signal))
                advance(1)
            for outcome in judged:
                outcome.result()
    finally:
        pool.shutdown(cancel_futures=True)
    return Report(plan, ratios, worst[0])
