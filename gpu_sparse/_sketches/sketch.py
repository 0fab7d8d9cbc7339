"""`Sketch`: the linear sketch y = Φx, with its locks and its arithmetic."""

from typing import Any, Self

import numpy as np

from .._base.checks import integer, show
from .._columns.keys import KeyNames
from .._columns.sparse import is_sparse
from .._core.decode import Recovery
from .._core.plan import Plan, Tuning
from .._schemes import planner
from .backlog import Backlog
from .holder import Holder, as_given, is_fused
from .measurements import Measurements
from .operator import linear_operator
from .placement import select
from .questions import warn_if_mixed
from .updates import Dense, sparse_pairs


class Sketch(Holder[Measurements], store=Measurements):
    """A linear sketch y = Φx of a vector x, from which its largest entries can be recovered.

    `recover` aims at ‖x̂ - x‖₁ ≤ (1 + eps)·‖x - x_k‖₁, where x_k is the k largest entries of x.
    Only scheme="proved" guarantees that for every x. The others meet it in tests on data that does
    not depend on the seed, and someone who knows the seed can break the default; see
    docs/guarantees.md. Past its capacity a sketch lists fewer keys and says so. A call that raises
    leaves it as it was. Threads may share one.

    Args:
        k: how many heavy keys to size it for.
        n: for index keys, the size of the key space, up to 2**512.
        eps: the ε of the bound, from 0.02 to 1.
        keys: "index", "int64", "uint8", "uint16", "uint32", "ipv4", "ip", "text" or "bytes"; or a
            tuple of them, such as ("ipv4", "ipv4", "uint16", "uint16", "uint8") for flows.
        key_bytes: the longest text or bytes key, or in `lean` their average; 32 by default.
        scheme: "lean", unless docs/choosing.md gives you a reason for "scan", "robust" or "proved".
            "paper" is for study. The default and "compact" are kept for old files.
        seed: chooses Φ. Only sketches with the same arguments, `device` aside, can be added.
        dtype: "float64", "float32" or "int64". int64 is exact, and raises before it would wrap.
        device: "auto", "cuda", "cuda:N", "cpu" or "numpy".
        layout: the version of Φ. The default never changes.
        tuning: sizes that override the planner's.
        rows: in `lean` and `scan`, the most rows that it may have, in place of what k asks for.
    """

    def __init__(
        self,
        k: int,
        n: int = 2**64,
        eps: float = 0.5,
        keys: KeyNames = "index",
        key_bytes: int | None = None,
        scheme: str = "expander",
        seed: int = 0,
        dtype: Any = "float64",
        device: str = "auto",
        *,
        layout: int = 1,
        tuning: Tuning | None = None,
        rows: int | None = None,
    ) -> None:
        plan = planner.plan(
            k, n, eps, keys, key_bytes, scheme, seed, dtype, layout=layout, tuning=tuning, rows=rows
        )
        self._attach(Measurements.empty(plan, select(device, plan)))

    @classmethod
    def from_plan(cls, plan: Plan, device: str = "auto") -> Self:
        """An empty sketch with this plan."""
        if not isinstance(plan, Plan):
            raise TypeError(f"plan must come from gpu_sparse.plan, got {show(plan)}")
        return cls._around(Measurements.empty(plan, select(device, plan)))

    def _intake_for(self, store: Measurements) -> Backlog:
        return Backlog(store)

    def update_dense(
        self, x: Any, offset: int = 0, *, method: str = "fused", progress: bool = False
    ) -> None:
        """Add entry j of an array of any shape, in C order, at index offset + j.

        A memmap is read a piece at a time. A sparse array takes time that follows its entries.
        """
        if is_sparse(x):
            self.update(*sparse_pairs(self.plan, x, offset), method=method, progress=progress)
            return
        updates = Dense(self._phi, x, offset, is_fused(method))
        with self._open() as store:
            store.absorb(updates, progress)

    def recover(
        self, k: int | None = None, shortcuts: bool = True, *, fill: bool = False
    ) -> Recovery:
        """The k largest entries of x, by default the plan's k. The sketch is left as it was.

        With `shortcuts=False`, every cluster goes to the Parvaresh-Vardy list decoder, and every
        round reads every repetition. With `fill=True`, `scan` makes the list up to k with its best
        estimates, however noisy, and marks those in `filled`.
        """
        k = self.plan.k if k is None else integer("k", k, 0, 2**63)
        warn_if_mixed(self._questions)
        with self._open() as store:
            decoding = store.decoding()
        with store.backend.session():
            return decoding.run(k, shortcuts, fill).result(k)

    def estimate(self, keys: Any, errors: bool = False) -> Any:
        """Estimates of x at these keys, as a host array, or as one number for one key.

        With `errors=True` it first subtracts all that it can decode, which is sharper and takes as
        long as `recover`. It then returns the values and the half-widths of their 95% intervals.
        """
        warn_if_mixed(self._questions)
        column, single = self._phi.codec.column(keys)
        if not errors:
            with self._open() as store:
                return as_given(
                    [store.estimate(part) for part in self._phi.batches(column)], single
                )
        with self._open() as store:
            decoding = store.decoding()
        with store.backend.session():
            decoding.run(self.plan.k)
            weighed = [decoding.weigh(part) for part in self._phi.batches(column)]
        return tuple(as_given(parts, single) for parts in zip(*weighed, strict=True))

    @property
    def measurements(self) -> Any:
        """A copy of y, flat, on the sketch's device."""
        with self._open() as store:
            return store.backend.copy(store.y, store.y.dtype)

    def with_measurements(self, y: Any) -> Self:
        """A sketch with the same Φ and a copy of these measurements, which may be noisy."""
        return self._around(Measurements.holding(self.plan, self._store.backend, y))

    def matrix(self, keys: Any) -> Any:
        """Φ[:, keys] in CSC form: SciPy's on the host, and cupyx's on a GPU.

        Its dtype is the sketch's, except that cupyx has no int64 and gets float64.
        """
        backend, plan = self._store.backend, self.plan
        dtype = "float64" if plan.dtype == "int64" and backend.xp is not np else plan.dtype
        with backend.session():
            return self._phi.columns(self._phi.encode_all(keys), dtype)

    def operator(self, keys: Any = None) -> Any:
        """Φ, or Φ[:, keys], as a float64 `LinearOperator` with its adjoint, in bounded memory.

        It is SciPy's on the host and cupyx's on a GPU. Without `keys` it needs index keys.
        Its product with a sparse vector builds only the columns of that vector's entries.
        """
        return linear_operator(self._phi, keys)

    def __sizeof__(self) -> int:
        return self.plan.nbytes

    def __repr__(self) -> str:
        return f"<Sketch on {self.device} with {repr(self.plan)[1:-1].removeprefix('Plan ')}>"

    def _refusal(self, other: object) -> str:
        advice = (
            "Use its .sketch(), or keep both as TopK"
            if isinstance(other, Holder)
            else "Use s.update_dense(x) for a vector, s.update(keys, values) for updates, or "
            "s.with_measurements(y) for measurements"
        )
        kind = type(other).__name__
        return f"only a sketch can be added to or subtracted from a sketch, got {kind}. {advice}"
