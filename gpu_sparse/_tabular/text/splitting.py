"""The native splitting of a block's plain rows, which can run while the block before is read."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Host
from ..._columns.keys.ragged import Ragged
from .lines import is_text


class Split(NamedTuple):
    """The plain rows up to the first quote that is not plain."""

    columns: list[Ragged]
    lines: Host  #: each row's, counted from the block's first
    used: int  #: bytes
    taken: int  #: lines
    unquoted: bool  #: whether a wanted cell was in quotes
    odd: list[tuple[int, int, int]]  #: the start, stop and line of each record passed over


class Splitter:
    """A native splitter of so many columns. What it finds depends on the block alone."""

    def __init__(self, native: Any, columns: int) -> None:
        self._native, self._columns = native, columns
        self._begun: list[tuple[bytes, Future[Split | None]]] = []

    def begin(self, data: bytes, pool: ThreadPoolExecutor) -> None:
        """Start on the block after the next."""
        self._begun = [*self._begun[-1:], (data, pool.submit(self._split, data))]

    def split(self, data: bytes) -> Split | None:
        """None if a wanted cell is not valid text."""
        for block, future in self._begun:
            if block is data:
                return future.result()
        return self._split(data)

    def _split(self, data: bytes) -> Split | None:
        codes = np.frombuffer(data, np.uint8)
        most = np.count_nonzero(codes <= ord("\r")) + 1
        offsets = np.empty((self._columns, most + 1), np.int64)
        text, lines = np.empty((self._columns, len(data)), np.uint8), np.empty(most, np.int32)
        rows, *rest = self._native.split(codes, offsets, text, lines)
        columns = [
            Ragged(ends[: rows + 1], cells[: ends[rows]])
            for ends, cells in zip(offsets, text, strict=True)
        ]
        return Split(columns, lines, *rest) if all(map(is_text, columns)) else None


def split_ahead(blocks: Iterator[bytes], current: Callable[[], Splitter | None]) -> Iterator[bytes]:
    """The same blocks and errors, with the splitting of each begun before the last is given."""
    held: list[bytes] = []
    with ThreadPoolExecutor(1, "gpu-sparse splitter") as pool:
        try:
            for block in blocks:
                if splitter := current():
                    splitter.begin(block, pool)
                yield from held
                held = [block]
        except Exception:
            yield from held
            raise
        yield from held
