"""The state of one recovery, and what can honestly be said of it at the end."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.types import Host
from ..plan import Plan
from .approximation import Approximation, Found
from .intervals import JOINTLY, after_selection, masked
from .result import Recovery, Round, Unresolved

_FAR_SMALLER = 1024


@dataclasses.dataclass(frozen=True)
class Precision:
    """What floating-point rounding may have done to y."""

    whole: bool = True  #: x is integral and nothing was rounded
    lost: float = 0.0  #: a bound on what rounding has added to any entry of x
    rounding: float = 0.0  #: the most that one addition can have lost
    drift: float = 0.0  #: the share of its value that a key can lose, if it was never larger
    mass: float = 0.0  #: Σ |value| over all updates
    least: float = math.inf  #: the smallest update
    floor: float = 0.0  #: sizes up to this are rounding, not keys

    def spares(self, sizes: Host) -> bool:
        """Whether rounding is too small to matter, if entries of these sizes explain all of y.

        Rounding that swallows an update leaves no trace in the residual. And where updates have
        cancelled, what they left may be far smaller than any of them.
        """
        cancelled = self.mass - sizes.sum(dtype=np.float64) > self.least
        least = self.least / (_FAR_SMALLER if cancelled else 4)
        return bool(self.lost <= min(least, sizes.astype(np.float64).min(initial=np.inf) / 4))


class Candidates(NamedTuple):
    """Keys to estimate, and how they were come by."""

    limbs: Host
    nodes: int = 0
    clusters: int = 0
    list_decoded: int = 0

    @property
    def counts(self) -> tuple[int, int, int, int]:
        """The numbers of nodes, clusters, list decodings and candidates, as a `Round` has them."""
        return self.nodes, self.clusters, self.list_decoded, len(self.limbs)


class Names(NamedTuple):
    """The keys that x̂'s limbs stand for."""

    keys: Host  #: of at least the k largest that are `valid`, and of any that tie with those
    valid: Host  #: which of the limbs are known keys
    lengths: Host | None = None  #: the sizes of the others, if they are real but unresolved keys
    complete: bool = True  #: whether the rows beyond x̂'s blocks are explained too


class Decoder:
    """x̂ and the residual, with the sizes of the residual's cells and a record of each pass."""

    def __init__(self, plan: Plan, x: Approximation, precision: Precision) -> None:
        self.plan, self.x, self.precision, self.floor = plan, x, precision, precision.floor
        self.trace: list[Round] = []
        self.chance = 0.0  #: keys of x̂ up to this size may be noise
        self.until_found = False  #: for the audit: whether to stop at the first keys found
        self.watcher: Callable[[str, Found], None] | None = None  #: for `study`: sees each pass
        self.survey()

    def survey(self) -> None:
        """Look at the residual again, after x̂ has changed."""
        self.cells = self.x.survey(self.floor)

    @property
    def peak(self) -> float:
        """The size of the residual's largest cell."""
        return float(self.cells.peaks.max())

    @property
    def explained(self) -> bool:
        """Whether nothing is left of y but rounding."""
        return self.peak <= self.floor

    @property
    def rounding_when_explained(self) -> float:
        """A bound on any value's error, once y is explained."""
        # Other keys' rounding reaches an estimate as noise, which is left in the residual.
        return self.precision.lost + 2 * self.peak

    @property
    def sparse(self) -> bool:
        """Whether so many cells are empty that all the rest of x may yet be found."""
        return 20 * self.cells.empty > len(self.cells.peaks) * self.x.blocks[0].stage.b2

    @property
    def hidden(self) -> float:
        """A bound on any entry of x - x̂: it has a cell of about its size or more in every table.

        Other keys can cancel that in some repetitions, so the one with the largest cells counts.
        """
        first = self.x.blocks[0].stage
        peaks = np.sort(self.cells.peaks[: first.d1 * first.d2].reshape(first.d1, -1))
        return float(peaks[:, first.d2 // 2].max())

    def record(self, counts: tuple[int, int, int, int], found: Found, kind: str = "round") -> None:
        """Add a finished pass to the trace."""
        self.trace.append(Round(*counts, keys=len(found), residual=self.hidden))
        if self.watcher:
            self.watcher(kind, found)

    def result(self, k: int, names: Names) -> Recovery:
        """The k largest entries of x̂."""
        x, precision, valid = self.x, self.precision, names.valid
        sizes = abs(x.values)
        errors, unseen = self._errors(sizes, k)
        reach = sizes + JOINTLY * errors  # what each entry is unlikely to pass
        exact = self.explained and names.complete and bool(valid.all()) and precision.spares(sizes)

        by_size = np.argsort(-sizes, kind="stable")
        noise = float(reach[by_size[k:]].max(initial=unseen))
        unresolved = []
        if names.lengths is not None:
            unseen = max(unseen, reach[~valid].max(initial=0))
            for i in by_size[:k][~valid[by_size[:k]]]:
                value, error, length = x.values[i], errors[i], names.lengths[i]
                unresolved.append(Unresolved(value.item(), error.item(), length.item()))

        order = _ties_by_key(by_size[valid[by_size]], sizes, names.keys, k)
        listed, rest = order[:k], order[k:]
        stands_clear = len(order) > 0 and sizes[order[0]] > unseen
        return Recovery(
            keys=names.keys[listed],
            values=x.values[listed],
            errors=errors[listed],
            threshold=float(reach[rest].max(initial=unseen)),
            status="exact" if exact else "approximate" if stands_clear else "unresolved",
            trace=tuple(self.trace),
            plan=self.plan,
            _chance=self.chance,
            _noise=noise,
            unresolved=tuple(unresolved),
        )

    def _errors(self, sizes: Host, k: int) -> tuple[Host, float]:
        """The half-width of each entry's interval, and a bound on the keys that x̂ lacks."""
        precision = self.precision
        if self.explained:
            errors = np.full(len(sizes), self.rounding_when_explained)
            return errors, precision.lost + max(self.floor, 2 * self.peak)
        noise = after_selection(sizes, self.half_widths(), k)
        errors = precision.rounding + precision.drift * sizes + noise
        # A key that shares most of its cells with a listed one leaves large cells in a few tables.
        in_few_tables = min(self.peak + self.hidden, 2 * (self.peak - self.hidden))
        return errors, max(self.hidden, in_few_tables, self.floor) + precision.rounding

    def half_widths(self) -> Host:
        """Those of x̂'s intervals, while y is not explained, and rounding aside."""
        x = self.x
        could_share = x.blocks[0].stage.lanes == 1 or self.peak >= 2 * self.hidden
        return np.maximum(x.noise, masked(x, x.noise)) if could_share and len(x) else x.noise


def _ties_by_key(order: Host, sizes: Host, keys: Host, k: int) -> Host:
    """An `order` by falling size, with equal sizes among the first k put in the order of keys."""
    if not k or not len(order):
        return order
    top = order[sizes[order] >= sizes[order[:k]].min()]
    top = top[np.argsort(keys[top], kind="stable")]
    return np.concatenate([top[np.argsort(-sizes[top], kind="stable")], order[len(top) :]])
