"""Files and frames into a sink, read on a thread of their own."""

import dataclasses
import itertools
import queue
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._base.display import progress_bar
from .._base.locks import uninterrupted
from .aggregate.collectors import Sink
from .errors import InputError
from .rows.convert import Weighted, locating
from .source import Source
from .summary import Summary

READER = "gpu-sparse reader"  #: the name of the thread that reads files
NAP = 0.25  # seconds; a signal may not wake a thread that waits


@dataclasses.dataclass
class Job:
    """A `Source` or a `Frame`, its side, and the account of the rows that the sink has had."""

    source: Any
    side: int
    summary: Summary = dataclasses.field(default_factory=Summary)


def add(sink: Sink, job: Job, updates: Weighted | None) -> None:
    """Add rows to a sink, naming the file and the line if it refuses one."""
    if updates is None:
        return
    try:
        with locating(updates.where):
            sink.add(updates, job.side)
    except InputError as error:
        raise InputError.within(job.source.name, error) from None


class _Block(NamedTuple):
    """What the reader hands over: some rows of a job, and its account up to their end."""

    job: Job
    updates: Weighted | None
    summary: Summary


def feed_here(
    sink: Sink,
    jobs: Sequence[Job],
    every: float | None = None,
    tick: Callable[[], object] = int,
    progress: bool = False,
) -> None:
    """Read the jobs into a sink, in this process, and call `tick` every `every` seconds.

    One block is added while the next is read.
    """
    blocks: queue.Queue[_Block | BaseException | None] = queue.Queue(2)
    stopped = threading.Event()

    def offer(item: _Block | BaseException | None) -> bool:
        while not stopped.is_set():
            try:
                blocks.put(item, timeout=NAP)
            except queue.Full:
                continue
            return True
        return False

    def read(advance: Callable[[int], object]) -> None:
        try:
            for job in jobs:
                summary = Summary()
                runs = itertools.chain(job.source.read(sink.target, summary, advance), [None])
                if not all(offer(_Block(job, updates, summary.snapshot())) for updates in runs):
                    return
            offer(None)
        except BaseException as error:
            offer(error)

    sizes = [
        Path(job.source.path).stat().st_size
        if isinstance(job.source, Source) and job.source.repeatable
        else 0
        for job in jobs
    ]
    shown = progress and bool(jobs) and not every and sys.stderr.isatty()
    due = time.monotonic() + (every or 0)
    with progress_bar(
        shown, total=sum(sizes) if all(sizes) else None, unit="B", leave=False
    ) as advance:
        # It may wait on a pipe for ever, so nothing waits for it.
        reader = threading.Thread(target=read, name=READER, args=(advance,), daemon=True)
        reader.start()
        try:
            while True:
                if every and time.monotonic() >= due:
                    tick()
                    due = max(due + every, time.monotonic() + every / 2)
                try:
                    item = blocks.get(
                        timeout=min(NAP, max(0.0, due - time.monotonic())) if every else NAP
                    )
                except queue.Empty:
                    continue
                if item is None:
                    return
                if isinstance(item, BaseException):
                    raise item
                with uninterrupted():
                    add(sink, item.job, item.updates)
                    item.job.summary = item.summary
        finally:
            stopped.set()
            reader.join(2 * NAP if all(sizes) else 0)
