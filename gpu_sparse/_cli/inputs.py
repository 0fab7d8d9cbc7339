"""From the command's files and flags to sketches."""

import argparse
import dataclasses
import functools
import sys
from pathlib import Path
from typing import Any

from .. import Plan, Sketch, load, plan, set_threads
from .._readers import Spec, Summary, add_file
from .._sketch.saved import MAGIC, plan_in
from .._sketch.task_tree import tree_sum, worker_device
from .._support.checks import show
from .._support.display import progress_bar
from .output import say

CAPACITY = 1000
KEY_BYTES = 48  # room for any IPv6 address or UUID; size and time grow with it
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
    chosen = {"k": CAPACITY, "keys": "index"} | defaults | _given(arguments)
    return ({"key_bytes": KEY_BYTES} if chosen["keys"] in ("text", "bytes") else {}) | chosen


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
    """A command's files, all measured with one plan: a saved sketch's, or else the flags'."""

    def __init__(self, arguments: argparse.Namespace, capacity: int = CAPACITY) -> None:
        use_threads(arguments)
        self._arguments, paths = arguments, arguments.files
        fields = {field.name: getattr(arguments, field.name) for field in dataclasses.fields(Spec)}
        self._spec = dataclasses.replace(Spec(**fields), key=tuple(arguments.key))
        if paths.count("-") > 1:
            raise ValueError("standard input can be read only once")
        for path in paths:
            if path != "-":
                Path(path).stat()  # a missing file is reported before any other is read
        self.saved = [path for path in paths if _is_sketch(path)]
        if self.saved:
            self._plan = plan_in(self.saved[0])
            self._check_flags(self.saved[0])
        else:
            keys = "index" if arguments.n is not None or arguments.dense else "text"
            self._plan = plan(**plan_arguments(arguments, k=capacity, keys=keys))

    def _check_flags(self, path: str) -> None:
        for name, value in _given(self._arguments).items():
            if value != (own := getattr(self._plan, name)):
                raise ValueError(
                    f"{path}: it has {name} = {show(own)}, but the flags say {show(value)}"
                )

    def measure(self, paths: list[str]) -> tuple[Sketch, float]:
        """The sum of these files, and the total weight of the data files among them."""
        sketch = Sketch.from_plan(self._plan, self._arguments.device)
        data = [path for path in paths if path not in self.saved]
        for path in paths:
            if path in self.saved:
                add_sketch(sketch, path, self._arguments.device)
        if data and self._arguments.scheduler:
            summaries = self._on_cluster(sketch, data)
        else:
            sizes = [Path(path).stat().st_size if path != "-" else 0 for path in data]
            shown, total = bool(data) and sys.stderr.isatty(), sum(sizes) if all(sizes) else None
            with progress_bar(shown, total=total, unit="B", leave=False) as advance:
                summaries = [add_file(sketch, path, self._spec, advance) for path in data]
        for summary in summaries:
            for note in summary.notes:
                say(f"gpu-sparse: note: {note}")
        return sketch, float(sum(summary.total for summary in summaries))

    def _on_cluster(self, sketch: Sketch, paths: list[str]) -> list[Summary]:
        try:
            import dask
            import distributed
        except ImportError:
            raise ImportError("--scheduler needs Dask: install gpu_sparse's dask extra") from None
        if "-" in paths:
            raise ValueError("workers cannot read standard input; drop --scheduler or name a file")
        task = functools.partial(_measure_file, self._plan, worker_device(sketch), self._spec)
        parts = [dask.delayed(task)(str(Path(path).resolve())) for path in paths]
        with distributed.Client(self._arguments.scheduler) as client:
            work = [tree_sum([part[0] for part in parts]), *(part[1] for part in parts)]
            try:
                total, *summaries = client.compute(work, sync=True)
            except distributed.KilledWorker as error:
                raise OSError(f"workers kept dying on the same file ({error})") from None
        sketch += total
        return list(summaries)


def _measure_file(plan: Plan, device: str, spec: Spec, path: str) -> tuple[Sketch, Summary]:
    sketch = Sketch.from_plan(plan, device)
    return sketch, add_file(sketch, path, spec)
