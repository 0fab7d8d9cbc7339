"""Things kept on disk by a label, so that memory does not grow with their number or their order."""

import contextlib
import pickle
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from ..._base.files import naming
from ..._base.types import Host

Item = TypeVar("Item")


class Shelves(Generic[Item]):
    """A temporary file for each label, which is a period's start or a range of groups."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="gpu-sparse-")

    def close(self) -> None:
        """Remove the files."""
        self._folder.cleanup()

    def file(self, label: int) -> Path:
        """Where a label's items are."""
        return Path(self._folder.name, str(label))

    def add(self, label: int, item: Item) -> None:
        """Keep an item after the label's others."""
        with naming(self._folder.name), self.file(label).open("ab") as file:
            pickle.dump(item, file, 5)

    def include(self, label: int, other: "Shelves[Item]") -> None:
        """Keep all of another's items with this label."""
        with self.file(label).open("ab") as ours, other.file(label).open("rb") as theirs:
            shutil.copyfileobj(theirs, ours)

    def read(self, label: int) -> Iterator[Item]:
        """A label's items, in the order in which they came."""
        if not self.file(label).exists():
            return
        with self.file(label).open("rb") as file, contextlib.suppress(EOFError):
            while True:
                yield pickle.load(file)

    def forget(self, label: int) -> None:
        """Remove a label's items."""
        self.file(label).unlink(missing_ok=True)


def by_label(labels: Host, rows: Host | None = None) -> list[tuple[int, Host]]:
    """Each label that occurs, in order, with the numbers of its rows. `rows` may choose some."""
    chosen = np.arange(len(labels)) if rows is None else rows
    order = chosen[np.argsort(labels[chosen], kind="stable")]
    parts = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return [(int(labels[part[0]]), part) for part in parts if len(part)]
