"""The plan: everything that determines Φ."""

import dataclasses
import html
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import numpy as np

from ..._base.checks import byte_size, show
from ..._columns.keys import KeyNames, key_bits
from . import theory
from .stage import Stage, Tuning

DTYPES = ("float64", "float32", "int64")
LAYOUTS = 1
Fact = tuple[str, str, str]  #: a row of a plan's table: a name, a value and a note


class Family(Protocol):
    """What a plan cannot say of itself. `Phi` documents each method."""

    def key_size(self, plan: "Plan") -> str: ...
    def facts(self, plan: "Plan") -> list[Fact]: ...
    def conditions(self, plan: "Plan") -> dict[str, bool]: ...
    def proof(self, plan: "Plan", failure: float) -> theory.Proof: ...


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Plan:
    """The arguments of a sketch and every size derived from them. Made by `plan`.

    Two sketches can be added exactly when their plans are equal.

    Attributes:
        k: how many heavy keys it is sized for.
        n: the size of the key space, also for key types other than "index".
        eps: the ε of the bound.
        keys: the type of key, or a tuple of them.
        key_bytes: the longest text or bytes key, or in `lean` their average. Otherwise None.
        scheme: the name of the construction.
        seed: chooses Φ.
        dtype: the type of the measurements.
        layout: the version of Φ.
        tuning: the sizes that overrode the planner's.
        stages: the sizes of each block of Φ, in the order of their rows.
    """

    k: int
    n: int
    eps: float
    keys: KeyNames
    key_bytes: int | None
    scheme: str
    seed: int
    dtype: str
    layout: int
    tuning: Tuning
    stages: tuple[Stage, ...]
    _family: ClassVar[Callable[["Plan"], Family]]  #: set by the schemes, which import this module

    @property
    def key_bits(self) -> int:
        """Bits in a key."""
        return key_bits(self.n)

    @property
    def rows(self) -> int:
        """The number of measurements."""
        return sum(stage.rows for stage in self.stages)

    @property
    def nbytes(self) -> int:
        """Bytes of memory that the measurements take."""
        return self.rows * np.dtype(self.dtype).itemsize

    @property
    def cells_per_key(self) -> int:
        """Cells that one update adds to; for a long key in `lean`, if it has one chunk."""
        return sum(stage.d1 * stage.d2 for stage in self.stages)

    def conditions(self) -> dict[str, bool]:
        """Which hypotheses of the paper these sizes meet, where its nodes are linked.

        The keys are "a" to "d" for the conditions of "Expander Encoding", and "n" and "eps" for
        the range of the main theorem, with its hidden constants taken as 1.
        """
        return self._family().conditions(self)

    def proved_expansion(self, failure: float = 0.01) -> theory.Expansion | None:
        """The expansion that the appendix's union bound proves for the first stage, if any.

        It holds except with probability `failure` over ideal hash functions.
        """
        size = min(4 * self.k, self.n)
        return theory.proved_expansion(self.stages[0], self.n, size, _chance(failure))

    def proof(self, failure: float = 1e-12) -> theory.Proof:
        """What is proved of this plan. Print it.

        For `proved` that is the theorem, or that tuning has voided it. For the others it is only
        how sets of keys expand. It holds except with probability `failure` over ideal hashes.
        """
        return self._family().proof(self, _chance(failure))

    def __repr__(self) -> str:
        listed = ", ".join(
            f"{name}={show(value) if name == 'n' else repr(value)}"
            for name, value in arguments(self).items()
            if value not in (None, Tuning())
        )
        return f"<Plan {listed}: {self.rows:,} rows, {byte_size(self.nbytes)}>"

    def __str__(self) -> str:
        return "\n".join(f"{name:<14}{value:>16}  {note}" for name, value, note in _facts(self))

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{name}</th><td>{html.escape(value)}</td>"
            f"<td style='text-align:left'>{html.escape(note)}</td></tr>"
            for name, value, note in _facts(self)
        )
        return f"<table>{rows}</table>"


def _chance(failure: float) -> float:
    if not 0 < failure < 1:
        raise ValueError(f"failure must be between 0 and 1, got {show(failure)}")
    return failure


def arguments(plan: Plan) -> dict[str, Any]:
    """The keyword arguments of `plan` that give this plan."""
    return {f.name: getattr(plan, f.name) for f in dataclasses.fields(plan) if f.name != "stages"}


def _facts(plan: Plan) -> list[Fact]:
    return [
        ("scheme", plan.scheme, f"layout {plan.layout}, seed {plan.seed}"),
        ("k", f"{plan.k:,}", f"heavy keys to recover, with eps = {plan.eps}"),
        ("keys", "|".join(np.atleast_1d(plan.keys)), plan._family().key_size(plan)),
        ("rows", f"{plan.rows:,}", f"measurements, {plan.rows / plan.k:,.0f} for each of the k"),
        ("size", byte_size(plan.nbytes), f"in memory, as {plan.dtype}"),
        ("cells per key", f"{plan.cells_per_key:,}", "the work of one update"),
        *plan._family().facts(plan),
    ]
