"""What `Sketch.recover` returns."""

import dataclasses
import html
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.checks import byte_size, show
from ..._base.display import figures, outward, printable, quantity, text_table
from ..._base.memory import require_memory
from ..._base.types import Host, SparseMatrix
from ..plan import Plan
from . import plot
from .columns import KeyPart, distinct_names, key_columns, key_parts, number_column

_SHOWN = 20
NOTHING_KEPT = "The rows of this range are no longer kept."


@dataclasses.dataclass(frozen=True)
class Round:
    """One pass of the decoder: a level of `paper`, or a round of the other schemes."""

    nodes: int  #: first-layer buckets whose message was decoded
    clusters: int  #: sets of nodes that went to an outer decoder
    list_decoded: int  #: those of them that went to the list decoder
    candidates: int  #: keys identified
    keys: int  #: keys in x̂ afterwards
    residual: float  #: a bound on the entries of x - x̂ afterwards


@dataclasses.dataclass(frozen=True)
class Unresolved:
    """A key that would be listed, and whose bytes could not be spelled out."""

    value: float
    error: float  #: the half-width of a 95% interval
    length: int  #: the key's size in bytes


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Recovery:
    """The largest entries of a sketch, on the host, by falling |value| and then by key.

    Iterating over it gives (key, value) pairs.

    Attributes:
        keys: an array of uint64 or int64; or of objects for wider integers, text, bytes, addresses
            and tuples.
        values: an array of int64 for whole totals that are held exactly, and otherwise of
            float64. None is zero.
        errors: the half-width of a 95% interval for each value. In an exact result, a bound on its
            rounding.
        threshold: a key that is not listed is unlikely to be larger than this.
        status: "exact" if these are the true top entries, because the bounds show it or all the
            measurements are explained; "approximate" if the values are estimates, or a key may be
            missing; and "unresolved" if nothing stands clear of what could not be explained.
        trace: for each pass of the decoder, its `nodes`, `clusters`, `list_decoded`, `candidates`,
            `keys` and `residual`.
        plan: the plan of the sketch.
        unresolved: heavy keys whose bytes could not be spelled out, largest first, each with its
            `value`, `error` and `length`. Only `lean` with long keys has any.
        rows: from `top` and `diff`, how many rows were `"read"` and `"counted"`, and how many were
            `"left_out"` for each cause. Otherwise None.
        lower: from a `TopK`, the least that each value can be. This is certain, whatever the input
            and the seed. Like the next three, it is None for a `Sketch`.
        upper: the greatest that each value can be, which is certain too.
        ceiling: no key that is not listed is larger than this in size, for certain.
        total: the sum of all the weights.
        before: from `diff`, each key's total on the first side, and otherwise None. For tables it
            is within `errors` of the truth, or NaN if it is not known. For sketches it is an
            estimate, as `estimate` gives it.
        after: the same on the second side.
        recorded: from a history, the share of the range whose finest periods have rows, from 0
            to 1; for a difference, the lesser of two. Otherwise None.
    """

    keys: Host
    values: Host
    errors: Host
    threshold: float
    status: str
    trace: tuple[Round, ...]
    plan: Plan
    unresolved: tuple[Unresolved, ...] = ()
    rows: dict[str, Any] | None = None
    lower: Host | None = None
    upper: Host | None = None
    ceiling: float | None = None
    total: float | None = None
    before: Host | None = None
    after: Host | None = None
    recorded: float | None = None
    _dropped: bool = False  # whether the range had rows that its history no longer keeps
    _key_parts: tuple[KeyPart, ...] = ()  # where the plan alone does not give them
    _has_shares: bool = False  # whether there is a total, and no weight was negative
    _chance: float = 0.0  # values up to this size may be noise
    _noise: float = 0.0  # the threshold, were the unresolved keys listed

    @property
    def filled(self) -> Host:
        """Which keys are within the noise, and are listed only because of `fill=True`."""
        return np.asarray(abs(self.values) <= self._chance)

    @property
    def exact(self) -> bool:
        """Whether these are the true top entries."""
        return self.status == "exact"

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return zip(self.keys.tolist(), self.values.tolist(), strict=True)

    def to_dict(self) -> dict[Any, Any]:
        """Key to value, largest first, in plain Python types."""
        return dict(iter(self))

    def to_frame(self) -> Any:
        """A pandas DataFrame with the columns key, value and error.

        A `TopK` adds `lower` and `upper`, and `share` if no weight was negative; a fill, `filled`.
        """
        import pandas as pd

        keys = pd.Series(self.keys, dtype=self.keys.dtype)
        return pd.DataFrame({"key": keys} | self._numbers())

    def to_arrow(self) -> Any:
        """An Arrow table with a typed column for each part of the key, then `value` and `error`.

        The key's columns have the names that they had in the table. Those of a sketch are `key`, or
        `key_1`, `key_2` and so on. It has the other columns of `to_frame` too, and from `diff`
        `before` and `after`.
        """
        import pyarrow as pa

        numbers = self._numbers()
        if self.before is not None and self.after is not None:
            numbers |= {"before": self.before, "after": self.after}
        parts = self._key_parts or key_parts(self.plan)
        names = distinct_names([part.name for part in parts], list(numbers))
        columns = [*key_columns(self.keys, parts), *map(number_column, numbers.values())]
        return pa.table(columns, [*names, *numbers])

    def _numbers(self) -> dict[str, Host]:
        marks = {"filled": self.filled} if self._chance else {}
        return {"value": self.values, "error": self.errors} | certain_columns(self) | marks

    def to_sparse(self) -> SparseMatrix:
        """x̂ as a one-dimensional SciPy COO array of length n, for index keys with n below 2^63."""
        import scipy.sparse

        n = self._length()
        return scipy.sparse.coo_array((self.values, (self.keys.astype(np.int64),)), shape=(n,))

    def to_dense(self) -> Host:
        """x̂ as a NumPy array of length n, for index keys."""
        n = self._length()
        require_memory(
            8 * n, f"a dense array of {n:,} entries ({byte_size(8 * n)})", "use to_sparse()"
        )
        dense = np.zeros(n, self.values.dtype)
        dense[self.keys] = self.values
        return dense

    def _length(self) -> int:
        if self.plan.keys != "index" or self.plan.n >= 2**63:
            raise ValueError(
                f"an array needs index keys and n below 2**63, not {self.plan.keys} keys and "
                f"n = {show(self.plan.n)}; use to_dict() or to_frame()"
            )
        return self.plan.n

    def plot(self, ax: Any = None) -> Any:
        """Draw the values, their intervals and the threshold. Returns the matplotlib axes."""
        ax = plot.new_axes(len(self)) if ax is None else ax
        certain = certain_columns(self)
        plot.draw(ax, self.keys, self.values, self.errors, self.threshold, self.status, certain)
        return ax

    def __repr__(self) -> str:
        return "\n".join([text_table(table_rows(self, _SHOWN)), verdict(self)])

    def _repr_html_(self) -> str:
        head, *body = ([html.escape(cell) for cell in row] for row in table_rows(self, _SHOWN))
        # <code> also keeps MathJax from reading a key's dollar signs as mathematics.
        rows = "".join(
            f"<tr><td style='text-align:left'><code>{key}</code></td>"
            + "".join(f"<td>{number}</td>" for number in numbers)
            + "</tr>"
            for key, *numbers in body
        )
        header = "".join(f"<th>{name}</th>" for name in head)
        return f"<table><tr>{header}</tr>{rows}</table><p>{html.escape(verdict(self))}</p>"


def partly_recorded(result: Recovery, recorded: float, dropped: bool) -> Recovery:
    """A result for a history's range. If that has no rows, or has lost some, it is not exact."""
    status = result.status
    if not recorded:
        status = "unresolved"
    elif dropped and result.exact:
        status = "approximate"
    least = min(recorded, 1.0 if result.recorded is None else result.recorded)
    return dataclasses.replace(
        result, status=status, recorded=least, _dropped=dropped or result._dropped
    )


def certain_columns(result: Recovery) -> dict[str, Host]:
    """A `TopK`'s columns `lower` and `upper`, and each key's `share` of the total if it has one."""
    if result.lower is None or result.upper is None:
        return {}
    columns = {"lower": result.lower, "upper": result.upper}
    if result._has_shares and result.total:
        columns["share"] = result.values / result.total
    return columns


def add_certain_cells(rows: list[list[str]], result: Recovery) -> None:
    """Add a `TopK`'s bounds and shares to a table, with the bounds rounded outward."""
    for name, column in certain_columns(result).items():
        rows[0].append({"lower": "at least", "upper": "at most"}.get(name, name))
        for row, number in zip(rows[1:], column[: len(rows) - 1].tolist(), strict=True):
            row.append(f"{number:.2%}" if name == "share" else outward(number, name == "upper"))


def table_rows(result: Recovery, limit: int) -> list[list[str]]:
    """A header and up to `limit` entries, as printable text."""
    columns = (column[:limit].tolist() for column in (result.keys, result.values, result.errors))
    rows = [["key", "value", "error"]]
    for key, value, error in zip(*columns, strict=True):
        rows.append([printable(key), *figures([value], error)])
    for row, filled in zip(rows[1:], result.filled, strict=False):
        row[0] += " (filled)" * bool(filled)
    add_certain_cells(rows, result)
    if len(result) > limit:
        rows.append([f"({len(result) - limit:,} more)", *[""] * (len(rows[0]) - 1)])
    return rows


def verdict(result: Recovery) -> str:
    """How far the result can be trusted, and how much of a history's range it has."""
    if result.recorded == 0:
        return NOTHING_KEPT if result._dropped else "Nothing was recorded in this range."
    if result._dropped:
        return "Not exact: part of the range is no longer kept, and only the rest is counted."
    if result.recorded is None or result.recorded == 1:
        return trust(result)
    return f"{trust(result)} Rows were recorded in {percentage(result.recorded)} of the range."


def percentage(share: float) -> str:
    """A share of a range, rounded so that only all of it is 100% and only none 0%."""
    if 0 < share < 0.001:
        return "under 0.1%"
    return f"{math.floor(1000 * share + 1e-9) / 10:g}%"


def trust(result: Recovery) -> str:
    """What the status means, and which keys could not be spelled out."""
    if result.ceiling is not None and not result.exact:
        return _status_with_bounds(result, result.ceiling)
    if not result.unresolved:
        return _status(result)
    shown = [f"{quantity(key.value)} ({key.length:,} bytes)" for key in result.unresolved[:3]]
    return (
        f"{_status(result)} Heavy keys that could not be spelled out: {len(result.unresolved):,}, "
        f"the largest at {', '.join(shown)}; raise key_bytes or k."
    )


def _status_with_bounds(result: Recovery, ceiling: float) -> str:
    return (
        f"{result.status.capitalize()}: errors are 95% intervals. The bounds are certain, and no "
        f"key that is not listed passes {outward(ceiling, up=True)}."
    )


def _status(result: Recovery) -> str:
    limit = quantity(result.threshold)
    if result.exact and len(result):
        return "Exact: these are the true top entries."
    if result.exact:
        return f"Exact: no entry to list{f' above {limit}' * bool(result.threshold)}."
    if result.status == "approximate":
        return (
            f"Approximate: errors are 95% intervals; a key not listed is unlikely to pass {limit}."
        )
    return (
        f"Unresolved: the signal is too flat for this sketch, or was lost to rounding; keys as "
        f"large as {limit} may be missing."
    )
