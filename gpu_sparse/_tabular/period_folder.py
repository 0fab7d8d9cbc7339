"""A folder with a sketch for each period.

`index.json` names the file of each period. A run writes new files and then replaces the index, so
a run that is killed leaves the folder as it was, apart from files that the next one removes. The
first run writes an empty index before any sketch, so sketches without an index are never leftovers.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Set
from pathlib import Path

from .._base.files import replacing
from .._base.locks import uninterrupted
from .._sketches import Sketch, load
from .._sketches.saved import header_in
from .folder_locks import LOCK_FILE, without_readers
from .periods import Periods
from .rows import times
from .spec import Spec

INDEX = "index.json"
_KIND, _VERSION = "gpu_sparse periods", 1
_SKETCH = re.compile(r"(?P<start>\d{4}-\d\d-\d\dT\d{6}Z)\.(?P<run>\d+)\.gsk")
_OURS = re.compile(rf"{_SKETCH.pattern}|\..*\.partial")
_ENDS = 2**16  # bytes at each end of a file that identify it


def is_period_folder(path: str) -> bool:
    """Whether this is a folder that `sketch --per` wrote."""
    index = Path(path, INDEX)
    return path != "-" and index.is_file() and _KIND.encode() in index.read_bytes()[:200]


def digest_of(path: str) -> str:
    """What tells a file from others, whatever its name: its size and both its ends."""
    with Path(path).open("rb") as file:
        head, size = file.read(_ENDS), file.seek(0, 2)
        file.seek(max(0, size - _ENDS))
        return hashlib.sha256(b"%d " % size + head + file.read()).hexdigest()[:32]


class Folder:
    """A folder's index. The caller holds its lock."""

    def __init__(self, path: str, periods: Periods | None = None) -> None:
        """Open one. Given `periods`, it must have those, or be an empty folder."""
        self.path, self.files, self._run = path, dict[int, str](), 0
        self.inputs: dict[str, str] = {}  #: the files that were added, by their `digest_of`
        self.identity: str | None = None  #: random, unless it was last written by release 0.3.0
        self.copied: set[str] = set()  #: the periods of other folders that were added to it
        if periods and not is_period_folder(path):
            names = [file.name for file in Path(path).iterdir() if file.name != LOCK_FILE]
            if any(map(_SKETCH.fullmatch, names)):
                raise ValueError(
                    f"{path}: this folder has sketches by period, and their {INDEX} is missing or "
                    "damaged. Nothing was changed; restore that file, or write to another folder"
                )
            if not all(map(_OURS.fullmatch, names)):
                raise ValueError(f"{path}: this folder has other files, and no sketches by period")
            self.periods = periods
            return
        try:
            index = json.loads(Path(path, INDEX).read_bytes())
            if index["version"] != _VERSION:
                raise ValueError("a later release wrote it")
            self.periods, self._run = Periods.parse(index["per"], index["zone"]), int(index["run"])
            self.files = {times.instant(t, Spec()): name for t, name in index["periods"].items()}
            self.inputs = dict(index["inputs"])
            self.identity, self.copied = index.get("identity"), set(index.get("copied", ()))
            if not all(map(_OURS.fullmatch, self.files.values())):
                raise ValueError("it names a file that is no period's")
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{path}: its {INDEX} cannot be read ({error})") from None
        if periods and not self.files:
            self.periods = periods
        if periods:
            self._require_current_index()
        if periods and periods != self.periods:
            zone = f" --zone {self.periods.zone}" if self.periods.zone else " and no --zone"
            raise ValueError(f"{path}: it was made with --per {self.periods}{zone}")

    def _require_current_index(self) -> None:
        """Refuse an index that is older than the sketches, since a write would delete them.

        A killed run leaves only files of the next run, and beside the ones that they replace.
        """
        present = {file.name for file in Path(self.path).iterdir()}
        listed = set(self.files.values())
        replaced = {name.partition(".")[0] for name in listed - present}
        for name in sorted(present - listed):
            found = _SKETCH.fullmatch(name)
            if found and (int(found["run"]) > self._run + 1 or found["start"] in replaced):
                raise ValueError(
                    f"{self.path}: its {INDEX} is older than {name}. Nothing was changed; restore "
                    "the latest index, or write to another folder"
                )

    def example(self) -> str | None:
        """One of its sketches, which all have one plan."""
        return str(Path(self.path, self.files[max(self.files)])) if self.files else None

    def between(self, since: int | None, until: int | None) -> dict[int, str]:
        """The files of a range by their starts. The range must not cut a period that has rows."""
        for flag, edge in ("--since", since), ("--until", until):
            if (
                edge is not None
                and edge != (start := self.periods.start(edge))
                and start in self.files
            ):
                around = " or ".join(map(times.written, (start, self.periods.after(start))))
                raise ValueError(
                    f"{self.path}: {flag} falls inside a period of {self.periods}, which cannot be "
                    f"split; use {around}"
                )
        return {
            start: str(Path(self.path, name))
            for start, name in sorted(self.files.items())
            if (since is None or since <= start) and (until is None or start < until)
        }

    def add(
        self,
        sketches: Iterable[tuple[int, Sketch]],
        inputs: dict[str, str],
        copied: Set[str] = frozenset(),
        on_written: Callable[[], object] = int,
    ) -> None:
        """Add a sketch to each of these periods: to all of them, or to none.

        `copied` names the periods of other folders that they hold, which none may hold twice.
        """
        if twice := copied & self.copied:
            raise ValueError(
                f"{self.path}: it already has the period {min(twice).split()[0]} of that folder, "
                "which would count twice. Nothing was changed; choose new periods with --since"
            )
        files, run = dict(self.files), self._run + 1
        first = not is_period_folder(self.path)
        example = self.example()
        plan = header_in(example).plan if example else None
        self.identity = self.identity or os.urandom(8).hex()
        try:
            if first:
                self._write_index({}, self._run, {}, set())
            for start, sketch in sketches:
                if plan and sketch.plan != plan:
                    raise ValueError(
                        f"{self.path}: another run has begun it with other flags for the sketch. "
                        "Nothing was changed; run this again"
                    )
                if start in files:
                    sketch += load(Path(self.path, files[start]), sketch.device)
                files[start] = f"{times.written(start).replace(':', '')}.{run}.gsk"
                sketch.save(Path(self.path, files[start]))
            with uninterrupted():
                self._write_index(files, run, self.inputs | inputs, self.copied | copied)
                self.files, self._run = files, run
                self.inputs |= inputs
                self.copied |= copied
                on_written()
        finally:
            self._remove_unlisted()
            if first and self._run != run:
                Path(self.path, INDEX).unlink(missing_ok=True)

    def _remove_unlisted(self) -> None:
        """Remove what a failed run wrote; and replaced files, unless a reader may want them."""
        listed = set(self.files.values())
        with without_readers(self.path) as is_free:
            for file in Path(self.path).iterdir():
                found = _OURS.fullmatch(file.name)
                if found and file.name not in listed:
                    was_listed = found["run"] and int(found["run"]) <= self._run
                    if is_free or not was_listed:
                        file.unlink()

    def _write_index(
        self, files: dict[int, str], run: int, inputs: dict[str, str], copied: Set[str]
    ) -> None:
        index = {
            "kind": _KIND,
            "version": _VERSION,
            "per": str(self.periods),
            "zone": self.periods.zone,
            "run": run,
            "periods": {times.written(start): files[start] for start in sorted(files)},
            "inputs": inputs,
            "identity": self.identity,
            "copied": sorted(copied),
        }
        with replacing(Path(self.path, INDEX)) as file:
            file.write(json.dumps(index, indent=1).encode() + b"\n")
