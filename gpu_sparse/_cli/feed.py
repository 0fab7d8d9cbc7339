"""Files into a collector: read on a thread of their own here, or in pieces on a Dask cluster."""

import dataclasses
import pickle
import queue
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._readers import InputError, Source, Summary, locating
from .._support.display import progress_bar
from .._support.locks import uninterrupted
from .collectors import Collector

PIECE_BYTES = 2**26  # of one file, for one task
READER = "gpu-sparse reader"  #: the name of the thread that reads files
_NAP = 0.25  # seconds; a signal may not wake a thread that waits


class Job(NamedTuple):
    """A file, the side that it adds to, and what reading it has found so far."""

    source: Source
    side: int
    summary: Summary


def _add(collector: Collector, job: Job, updates: Any) -> None:
    try:
        with locating(updates.where):
            collector.add(updates, job.side)
    except InputError as error:
        raise InputError(f"{job.source.name}: {error}") from None


def feed_here(
    collector: Collector,
    jobs: Sequence[Job],
    every: float | None = None,
    tick: Callable[[], object] = int,
) -> None:
    """One block is added while the next is read. `tick` is called every `every` seconds."""
    blocks: queue.Queue[Any] = queue.Queue(2)
    stopped = threading.Event()

    def offer(item: object) -> bool:
        while not stopped.is_set():
            try:
                blocks.put(item, timeout=_NAP)
            except queue.Full:
                continue
            return True
        return False

    def read(advance: Callable[[int], object]) -> None:
        try:
            if all(
                offer((job, updates))
                for job in jobs
                for updates in job.source.read(job.summary, advance)
            ):
                offer(None)
        except BaseException as error:
            offer(error)

    sizes = [Path(job.source.path).stat().st_size if job.source.repeatable else 0 for job in jobs]
    shown, due = bool(jobs) and not every and sys.stderr.isatty(), time.monotonic() + (every or 0)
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
                        timeout=min(_NAP, max(0.0, due - time.monotonic())) if every else _NAP
                    )
                except queue.Empty:
                    continue
                if item is None:
                    return
                if isinstance(item, BaseException):
                    raise item
                with uninterrupted():
                    _add(collector, *item)
        finally:
            stopped.set()
            reader.join(2 * _NAP if all(sizes) else 0)


def _collect(empty: bytes, job: Job) -> tuple[Collector | None, Summary]:
    collector, job = pickle.loads(empty), job._replace(summary=Summary())
    try:
        for updates in job.source.read(job.summary):
            _add(collector, job, updates)
    except InputError:
        if not job.source.span:
            raise
        return None, job.summary  # a piece knows no line numbers, so the whole file must say why
    return collector, job.summary


def feed_on_cluster(collector: Collector, jobs: Sequence[Job], address: str) -> None:
    """A task for each file, or for each piece of a large one. `collector` must be empty."""
    try:
        import distributed
    except ImportError:
        raise ImportError("--scheduler needs Dask: install gpu_sparse's dask extra") from None
    if any(job.source.path == "-" for job in jobs):
        raise ValueError("workers cannot read standard input; drop --scheduler or name a file")
    empty = pickle.dumps(collector)
    with distributed.Client(address) as client:

        def submit(job: Job, sources: list[Source]) -> list[Any]:
            return [
                client.submit(_collect, empty, job._replace(source=s), pure=False) for s in sources
            ]

        wholes = [
            dataclasses.replace(job.source, path=str(Path(job.source.path).resolve()))
            for job in jobs
        ]
        started = [
            submit(job, whole.pieces(PIECE_BYTES)) for job, whole in zip(jobs, wholes, strict=True)
        ]
        try:
            for job, whole in zip(jobs, wholes, strict=True):
                tasks = started.pop(0)
                summaries = client.gather([client.submit(_summary, task) for task in tasks])
                if not _agree(summaries):
                    tasks = submit(job, [whole])
                while tasks:
                    part, summary = tasks.pop(0).result()
                    with uninterrupted():
                        collector.merge(part)
                        job.summary.total += summary.total
                        job.summary.notes = summary.notes
                        job.summary.skipped += summary.skipped
        except distributed.KilledWorker as error:
            raise OSError(f"workers kept dying on the same file ({error})") from None


def _summary(outcome: tuple[Collector | None, Summary]) -> Summary | None:
    return None if outcome[0] is None else outcome[1]


def _agree(summaries: list[Summary | None]) -> bool:
    """Whether every piece was read, and read as it would have been within the whole file."""
    known: dict[str, Any] = {}
    return all(
        summary is not None
        and (len(summaries) == 1 or "reordered" not in summary.inferred)
        and all(known.setdefault(name, found) == found for name, found in summary.inferred.items())
        for summary in summaries
    )
