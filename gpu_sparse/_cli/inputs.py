"""From the command's files and flags to plans and collectors."""

import argparse
import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import Plan, Sketch, load, plan, set_threads
from .._keys import is_packed
from .._readers import Source, Spec, Summary, Target, files_in
from .._schemes import SCHEMES
from .._sketch.saved import MAGIC, plan_in
from .._support.checks import show
from .collectors import Collector, Counting, Recent, Sketching
from .feed import Job, feed_here, feed_on_cluster
from .output import say

CAPACITY = 1000
KEY_BYTES = 48  # room for any IPv6 address or UUID; size and time grow with it
_SPILL: dict[str, Any] = {"scheme": "lean", "keys": "bytes", "n": 2**64}
_SPILL_KEY_BYTES = 32
_SPILL_SHARE = 2**16  # bytes of the budget for each key of the capacity, which then takes a sixth
_PLAN_FLAGS = ("scheme", "eps", "keys", "key_bytes", "n", "seed", "dtype")


def use_threads(arguments: argparse.Namespace) -> None:
    """Apply --threads."""
    if arguments.threads is not None:
        set_threads(arguments.threads)


def _given(arguments: argparse.Namespace) -> dict[str, Any]:
    flags = {name: getattr(arguments, name, None) for name in _PLAN_FLAGS}
    return {n: v for n, v in (flags | {"k": arguments.capacity}).items() if v is not None}


def plan_arguments(arguments: argparse.Namespace, **defaults: Any) -> dict[str, Any]:
    """The arguments of `plan`. They depend on the flags alone, never on the data."""
    chosen: dict[str, Any] = {"k": CAPACITY, "keys": "index"} | defaults | _given(arguments)
    strings = {"text", "bytes"} & set(np.atleast_1d(chosen["keys"]))
    return ({"key_bytes": KEY_BYTES} if strings else {}) | chosen


def _is_sketch(path: str) -> bool:
    if path == "-" or not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC or path.endswith(".gsk")


def add_sketch(total: Sketch, path: str, device: str) -> None:
    """Add a saved sketch to `total`, naming the file if it does not fit."""
    part = load(path, device)
    try:
        total += part
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path}: {error}") from None


class Inputs:
    """A command's files, in sides. All are read alike: by a saved sketch's plan, or the flags."""

    def __init__(self, arguments: argparse.Namespace, sides: list[list[str]]) -> None:
        use_threads(arguments)
        self._arguments, self._sides, paths = arguments, sides, arguments.files
        fields = {field.name: getattr(arguments, field.name) for field in dataclasses.fields(Spec)}
        fields |= {name: tuple(fields[name] or ()) for name in ("key", "weight")}
        self._spec = Spec(**fields)
        if paths.count("-") > 1:
            raise ValueError("standard input can be read only once")
        for path in paths:
            if path != "-":
                Path(path).stat()  # a missing file is reported before any other is read
        self.saved = [path for path in paths if _is_sketch(path)]
        self._data = [
            (file, side)
            for side, names in enumerate(sides)
            for name in names
            if name not in self.saved
            for file in files_in(name)
        ]
        self.jobs: list[Job] = []  #: of the latest pass

    def _plan(self, capacity: int, **fixed: Any) -> Plan:
        if self.saved:
            found = plan_in(self.saved[0])
            self._check_flags(self.saved[0], found)
            return found
        arguments = self._arguments
        keys = "index" if arguments.n is not None or arguments.dense else "text"
        chosen = plan_arguments(arguments, k=capacity, keys=keys) | fixed
        tuples = "scheme" in chosen and SCHEMES[chosen["scheme"]].takes_tuples
        one = isinstance(chosen["keys"], str) and chosen["keys"] != "text"
        if one and len(arguments.key) > 1 and (tuples or is_packed(chosen["keys"])):
            chosen["keys"] = (chosen["keys"],) * len(arguments.key)
        return plan(**chosen)

    def sketching(self, capacity: int = CAPACITY) -> Sketching:
        """A sketch for each side, with the saved ones in it."""
        collector = Sketching(self._plan(capacity), self._arguments.device, len(self._sides))
        for sketch, paths in zip(collector.sketches, self._sides, strict=True):
            for path in paths:
                if path in self.saved:
                    add_sketch(sketch, path, self._arguments.device)
        return collector

    def listing(self, window: float | None) -> Collector:
        """What `top` and `diff` collect in."""
        arguments, capacity = self._arguments, max(CAPACITY, self._arguments.k)
        if window and self.saved:
            raise ValueError("--window follows rows as they arrive, and a saved sketch has none")
        if arguments.scheme or self.saved:
            sketching = self.sketching(capacity)
            return Recent(sketching.sketches[0], sketching.target, window) if window else sketching
        with warnings.catch_warnings(action="ignore"):  # it only checks the flags
            keys = self._plan(capacity, k=1, scheme=_SPILL["scheme"])
        target = Target(keys.keys, keys.n, keys.dtype == "int64", as_bytes=True)
        roomy = (
            capacity
            if window
            else max(capacity, min(arguments.memory // _SPILL_SHARE, 4 * CAPACITY))
        )
        usual: dict[str, Any] = {"k": roomy, "key_bytes": _SPILL_KEY_BYTES}
        spill = plan(**usual | _given(arguments) | _SPILL)
        template = Sketch.from_plan(spill, arguments.device)  # refuses what it cannot have, at once
        if window:
            return Recent(template, target, window)
        return Counting(target, spill, arguments.device, len(self._sides), arguments.memory)

    def _check_flags(self, path: str, saved: Plan) -> None:
        for name, value in _given(self._arguments).items():
            own = getattr(saved, name)
            if value != own and not (isinstance(own, tuple) and set(own) == {value}):
                raise ValueError(
                    f"{path}: it has {name} = {show(own)}, but the flags say {show(value)}"
                )

    def feed(
        self, collector: Collector, every: float | None = None, tick: Callable[[], object] = int
    ) -> None:
        """Read the data files into a collector. The first pass says what it skipped."""
        first, alone = not self.jobs, len(self._data) + len(self.saved) == 1
        self.jobs = [
            Job(Source(path, self._spec, collector.target, alone), side, Summary())
            for path, side in self._data
        ]
        try:
            if self.jobs and self._arguments.scheduler:
                feed_on_cluster(collector, self.jobs, self._arguments.scheduler)
            else:
                feed_here(collector, self.jobs, every, tick)
        except KeyboardInterrupt:
            self._report(first)
            raise
        self._report(first)

    def _report(self, wanted: bool) -> None:
        for job in self.jobs * wanted:
            for note in job.summary.remarks():
                say(f"gpu-sparse: note: {job.source.name}: {note}")

    def totals(self) -> list[float]:
        """The weight that the latest pass found in each side."""
        return [
            sum(job.summary.total for job in self.jobs if job.side == side)
            for side in range(len(self._sides))
        ]
