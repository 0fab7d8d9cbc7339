"""Files into a sink through a Dask cluster, large ones in pieces."""

import collections
import dataclasses
import pickle
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .._base.locks import uninterrupted
from .aggregate.collectors import Sink
from .errors import InputError
from .feed import Job, add
from .source import Source
from .summary import Summary

PIECE_BYTES = 2**25  # of one file, for one task


def _collect(empty: bytes, job: Job) -> tuple[bytes | None, Summary]:
    """Read one job into a copy of an empty sink. It comes back as bytes, whose size Dask knows."""
    sink, summary = pickle.loads(empty), Summary()
    try:
        for updates in job.source.read(sink.target, summary):
            add(sink, job, updates)
    except InputError:
        if not job.source.span:
            raise
        return None, summary  # a piece knows no line numbers, so the whole file must say why
    return pickle.dumps(sink, 5), summary


def _results(client: Any, empty: bytes, jobs: list[Job]) -> Iterator[tuple[bytes | None, Summary]]:
    """Each job's result in order, with only a task for each thread, and one more, held at once."""
    running: collections.deque[Any] = collections.deque()
    most = sum(client.nthreads().values()) + 1
    for job in jobs:
        running.append(client.submit(_collect, empty, job, pure=False))
        if len(running) > most:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def _whole(
    sink: Sink, pieces: Iterator[tuple[bytes | None, Summary]], count: int
) -> tuple[Sink, Summary] | None:
    """A file from its next `count` results, if each was read as it would be in the whole file."""
    total = sink.blank()
    summary = Summary()
    known: dict[str, object] = {}  # what the pieces have inferred
    agreed = True
    for _ in range(count):
        part, own = next(pieces)
        agreed = (
            agreed
            and part is not None
            and (count == 1 or "reordered" not in own.inferred)
            and all(known.setdefault(name, found) == found for name, found in own.inferred.items())
        )
        if agreed and part is not None:
            total.merge(pickle.loads(part))
            summary.include(own)
    return (total, summary) if agreed else None


def feed_on_cluster(sink: Sink, jobs: Sequence[Job], address: str) -> None:
    """A task for each file, or for each piece of a large one."""
    try:
        import distributed
    except ImportError:
        raise ImportError("--scheduler needs Dask: install gpu_sparse's dask extra") from None
    if any(job.source.path == "-" for job in jobs):
        raise ValueError("workers cannot read standard input; drop --scheduler or name a file")
    empty = pickle.dumps(sink.blank())
    wholes: list[Source] = [
        dataclasses.replace(job.source, path=str(Path(job.source.path).resolve())) for job in jobs
    ]
    pieces = [
        [Job(piece, job.side) for piece in whole.pieces(PIECE_BYTES)]
        for job, whole in zip(jobs, wholes, strict=True)
    ]
    with distributed.Client(address) as client:
        results = _results(client, empty, [piece for each in pieces for piece in each])
        try:
            for job, whole, own in zip(jobs, wholes, pieces, strict=True):
                found = _whole(sink, results, len(own))
                found = found or _whole(sink, _results(client, empty, [Job(whole, job.side)]), 1)
                assert found
                with uninterrupted():
                    sink.merge(found[0])
                    job.summary = found[1]
        except distributed.KilledWorker as error:
            raise OSError(f"workers kept dying on the same file ({error})") from None
