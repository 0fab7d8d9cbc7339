"""What `top` and `diff` add their rows to, and get their answer from."""

import abc
import dataclasses
import time
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .. import Plan, Recovery, Sketch, Window
from .._keys import ragged_codec
from .._keys.ragged import Ragged
from .._readers import Target, Weighted
from .._support.types import Host
from .totals import Entry, Totals

_PANES = 12
_SPARE = 4  # candidates for each key to list


@dataclasses.dataclass(frozen=True)
class Answer:
    """A result, and how it came about."""

    result: Recovery
    #: "counted": every key, exactly. "recounted": a sketch's candidates, exactly. Or "sketched".
    method: str = ""
    sides: list[list[float]] | None = None  #: in `diff`, each listed key's before and after
    partial: bool = False  #: whether there was more to read


class Collector(abc.ABC):
    """Takes updates for each side: one in `top`, and two in `diff`."""

    target: Target

    @abc.abstractmethod
    def add(self, updates: Weighted, side: int) -> None:
        """Take a batch of rows."""

    @abc.abstractmethod
    def answer(self, k: int, factors: Sequence[float]) -> Answer:
        """The k largest entries of Σ factor · side."""

    def second_pass(self, k: int, factors: Sequence[float]) -> "Collector | None":
        """What to give the same rows to, if reading them again would improve the answer."""
        return None

    def merge(self, other: Any) -> Self:
        """Take what another of its kind has collected."""
        raise ValueError("--scheduler reads whole files, and cannot follow a window")


def _one_or_each(values: Host, count: int) -> Any:
    return values if len(values) == count else values[0]


def _combined(sketches: Sequence[Sketch], factors: Sequence[float]) -> Sketch:
    total = sketches[-1] if factors[-1] == 1 else sketches[-1] * factors[-1]
    for sketch, factor in zip(sketches[:-1], factors, strict=False):
        total = total - (sketch if factor == -1 else sketch * -factor)
    return total


class Sketching(Collector):
    """A sketch of the chosen scheme for each side."""

    def __init__(self, plan: Plan, device: str, sides: int) -> None:
        self.target = Target(plan.keys, plan.n, plan.dtype == "int64", as_bytes=False)
        self.sketches = [Sketch.from_plan(plan, device) for _ in range(sides)]

    def add(self, updates: Weighted, side: int) -> None:
        self.sketches[side].update(updates.keys, _one_or_each(updates.values, len(updates.keys)))

    def answer(self, k: int, factors: Sequence[float]) -> Answer:
        return Answer(_combined(self.sketches, factors).recover(k))

    def merge(self, other: "Sketching") -> Self:
        for ours, theirs in zip(self.sketches, other.sketches, strict=True):
            ours += theirs
        return self


class Recent(Collector):
    """A window of sketches, whose panes follow the clock."""

    def __init__(self, template: Sketch, target: Target, seconds: float) -> None:
        self.target, self._window, self._pane = target, Window(template, _PANES), seconds / _PANES
        self._start, self._advanced = time.monotonic(), 0

    def _catch_up(self) -> None:
        due = int((time.monotonic() - self._start) / self._pane)
        for _ in range(min(due - self._advanced, _PANES)):
            self._window.advance()
        self._advanced = due

    def add(self, updates: Weighted, side: int) -> None:
        self._catch_up()
        self._window.update(updates.keys, _one_or_each(updates.values, len(updates.keys)))

    def answer(self, k: int, factors: Sequence[float]) -> Answer:
        self._catch_up()
        result = self._window.recover(k)
        return Answer(_decoded(result, self.target) if self.target.as_bytes else result, "sketched")


def _objects(items: Sequence[Any]) -> Host:
    return np.fromiter(items, object, len(items))


def _decoded(result: Recovery, target: Target) -> Recovery:
    decode = ragged_codec(target.keys, target.n).decode
    return dataclasses.replace(result, keys=_objects(list(map(decode, result.keys))))


class Counting(Collector):
    """Exact totals while they fit a budget, and then a `lean` sketch of the keys' bytes."""

    def __init__(self, target: Target, plan: Plan, device: str, sides: int, budget: int) -> None:
        self.target, self._plan, self._device = target, plan, device
        self._totals, self._sketches = Totals(sides, budget), list[Sketch]()
        self._early: list[bytes] = []  # keys that were heavy when the totals were poured

    def add(self, updates: Weighted, side: int) -> None:
        keys, values, _ = updates
        done = 0 if self._sketches else self._totals.add(keys, values, side)
        if done < len(keys):
            self._spill()
            rest = values[done:] if len(values) == len(keys) else values[0]
            self._sketches[side].update(keys[done:], rest)

    def _spill(self) -> None:
        if self._sketches:
            return
        totals, self._totals = self._totals, Totals(self._totals.sides, 0)
        self._sketches = [Sketch.from_plan(self._plan, self._device) for _ in range(totals.sides)]
        self._early = [entry.key for entry in totals.largest(0, [1] * totals.sides)[0]]
        for keys, sums in totals.blocks():
            self._pour(keys, sums)

    def _pour(self, keys: Ragged, sums: Host) -> None:
        for sketch, (high, low, mass) in zip(self._sketches, sums.transpose(1, 2, 0), strict=True):
            real = abs(high + low) > mass * 2.0**-52  # the others have cancelled, but for rounding
            for part in (high, low) if self.target.integral else (high + low,):
                if part.any():
                    sketch.update(keys, part * real)

    def merge(self, other: "Counting") -> Self:
        for keys, sums in other._totals.blocks():
            done = 0 if self._sketches else self._totals.merge(keys, sums)
            if done < len(keys):
                self._spill()
                self._pour(keys[done:], sums[done:])
        if other._sketches:
            self._spill()
            self._early += other._early
            for ours, theirs in zip(self._sketches, other._sketches, strict=True):
                ours += theirs
        return self

    def answer(self, k: int, factors: Sequence[float]) -> Answer:
        if not self._sketches:
            return _counted(self._totals, self.target, self._plan, k, factors)
        result = _combined(self._sketches, factors).recover(k)
        keys = result.keys.tolist()
        sides = [s.estimate(keys) * abs(f) for s, f in zip(self._sketches, factors, strict=True)]
        return Answer(
            _decoded(result, self.target),
            "sketched",
            np.transpose(sides).tolist() if len(sides) > 1 else None,
        )

    def second_pass(self, k: int, factors: Sequence[float]) -> "Recounting | None":
        if not self._sketches:
            return None
        found = _combined(self._sketches, factors).recover(max(_SPARE * k, self._plan.k))
        return Recounting(self.target, found, self._early, len(self._sketches))


class Recounting(Collector):
    """Exact totals of the keys that a sketch found."""

    def __init__(self, target: Target, found: Recovery, more: list[bytes], sides: int) -> None:
        self.target, self._found, self._totals = target, found, Totals(sides, 2**62)
        self._totals.add(Ragged.of_items([*found.keys, *more]), np.zeros(1), 0)

    def add(self, updates: Weighted, side: int) -> None:
        self._totals.add(updates.keys, updates.values, side, grow=False)

    def merge(self, other: "Recounting") -> Self:
        for block in other._totals.blocks():
            self._totals.merge(*block)
        return self

    def answer(self, k: int, factors: Sequence[float]) -> Answer:
        found, counted = (
            self._found,
            _counted(self._totals, self.target, self._found.plan, k, factors),
        )
        sizes = abs(counted.result.values)
        cut = sizes[-1] if 0 < k == len(sizes) else 0
        clear = len(sizes) > 0 and sizes[0] > found.threshold
        result = dataclasses.replace(
            counted.result,
            threshold=max(counted.result.threshold, found.threshold),
            status=counted.result.status
            if found.exact
            else "approximate"
            if clear
            else "unresolved",
            unresolved=tuple(key for key in found.unresolved if abs(key.value) > cut),
        )
        return Answer(result, "recounted", counted.sides)


def _counted(
    totals: Totals, target: Target, plan: Plan, k: int, factors: Sequence[float]
) -> Answer:
    decode = ragged_codec(target.keys, target.n).decode
    entries, hidden = totals.largest(k + 1, factors)
    ranked: list[tuple[Any, Entry]] = sorted(
        ((decode(entry.key), entry) for entry in entries),
        key=lambda pair: (-abs(pair[1].value), pair[0]),
    )
    keys, listed = [key for key, _ in ranked[:k]], [entry for _, entry in ranked[:k]]
    # Huge weights that cancel can leave a doubt as large as the totals that are listed.
    sure = all(4 * max(hidden, entry.error) < abs(entry.value) for entry in listed)
    result = Recovery(
        keys=_objects(keys),
        values=_objects([entry.value for entry in listed]),
        errors=np.array([entry.error for entry in listed], float),
        threshold=max([hidden, *(abs(entry.value) + entry.error for _, entry in ranked[k:])]),
        status="exact" if sure else "approximate",
        trace=(),
        plan=plan,
    )
    return Answer(
        result, "counted", [entry.sides for entry in listed] if totals.sides > 1 else None
    )
