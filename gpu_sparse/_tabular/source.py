"""Users' data files, streamed as keys and values in bounded memory."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath

from .._sketches.saved import MAGIC
from .formats.folders import files_in
from .formats.json_objects import read_json
from .rows import times
from .rows.convert import Converter, Target, Weighted, comparisons, locating
from .spec import CHOICES, MIXED_ZONES, WHITESPACE, EmptyFile, Filter, InputError, Rows, Spec, take
from .streams import Stream, open_streams
from .summary import Cause, Summary
from .text.lines import encoding_of
from .text.parser import read_delimited, read_lines

__all__ = [
    "CHOICES",
    "MIXED_ZONES",
    "WHITESPACE",
    "Cause",
    "Filter",
    "InputError",
    "Source",
    "Spec",
    "Summary",
    "Target",
    "Weighted",
    "comparisons",
    "files_in",
    "locating",
    "take",
    "times",
]

_MAGICS = {
    b"\x93NUMPY": "npy",
    b"PAR1\x15": "parquet",
    b"ARROW1": "arrow",
    b"\xff\xff\xff\xff": "arrow",
}
_SUFFIXES = {".csv": "csv", ".tsv": "tsv", ".tab": "tsv", ".parquet": "parquet", ".npy": "npy"}
_SUFFIXES |= dict.fromkeys((".jsonl", ".ndjson", ".json"), "jsonl")
_SUFFIXES |= dict.fromkeys((".arrow", ".arrows", ".feather"), "arrow")
_USUAL = {"csv": ",", "tsv": "\t", "table": None}


@dataclasses.dataclass(frozen=True)
class Source:
    """A file to read, or the rows that begin in a `span` of its bytes."""

    path: str
    spec: Spec
    alone: bool = True  #: whether it is the only file, so that being empty is an error
    span: tuple[int, int] | None = None

    @property
    def name(self) -> str:
        """What to call it in a message."""
        return "standard input" if self.path == "-" else self.path

    @property
    def repeatable(self) -> bool:
        """Whether it can be read a second time."""
        return self.path != "-" and Path(self.path).is_file()

    def identity(self) -> object:
        """Something that changes when the file does."""
        found = Path(self.path).stat()
        return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns

    def kinds(self) -> list[str]:
        """The `typed.kind_of` each key column, if the file has types and can be looked into."""
        with contextlib.suppress(InputError):
            for stream in open_streams(self.path) if self.repeatable else ():
                if (kind := _format(stream, self.spec)) in ("parquet", "arrow"):
                    from .formats import binary as formats

                    return formats.key_kinds(stream, self.spec, kind == "parquet")
                break
        return []

    def pieces(self, size: int) -> list["Source"]:
        """Itself in spans of about `size` bytes, if it is a plain file that can be cut."""
        length = Path(self.path).stat().st_size
        if length >= 2 * size:
            for stream in open_streams(self.path):
                kind = _format(stream, self.spec)
                text = (
                    kind not in ("npy", "arrow")
                    and encoding_of(stream.head, self.spec.encoding) == "utf-8"
                )
                if not (stream.direct and (text or kind == "parquet")):
                    break
                return [
                    dataclasses.replace(self, span=(at, at + size)) for at in range(0, length, size)
                ]
        return [self]

    def read(
        self, target: Target, summary: Summary, advance: Callable[[int], object] = int
    ) -> Iterator[Weighted | None]:
        """Each run of rows as keys and values, or None. `advance` hears of the bytes read."""
        name = self.name
        try:
            for stream in open_streams(self.path, advance):
                inside = not self.path.startswith(stream.name)
                name, summary.inferred = f"{self.name}{f' ({stream.name})' * inside}", {}
                converter = Converter(self.spec, target, summary)
                try:
                    yield from map(converter.convert, self._rows(stream, summary, advance))
                except EmptyFile:
                    if self.alone and not inside:
                        raise
                    summary.notes.append(f"{stream.name if inside else 'the file'} is empty")
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def _rows(
        self, stream: Stream, summary: Summary, advance: Callable[[int], object]
    ) -> Iterator[Rows]:
        spec, kind = self.spec, _format(stream, self.spec)
        if spec.dense and kind != "npy":
            raise InputError("--dense applies to .npy files only")
        if kind in _USUAL:
            return read_delimited(stream, spec, _USUAL[kind], summary, self.span)
        if kind in ("lines", "jsonl"):
            return (read_lines if kind == "lines" else read_json)(stream, spec, summary, self.span)
        if not stream.head:
            raise EmptyFile("the file is empty")
        from .formats import binary as formats  # Arrow takes a while to import

        if kind == "parquet":
            return formats.read_parquet(stream, spec, advance, self.span)
        return (formats.read_npy if kind == "npy" else formats.read_arrow)(stream, spec)


def _format(stream: Stream, spec: Spec) -> str:
    if spec.input_format:
        return spec.input_format
    if stream.head.startswith(MAGIC):
        raise InputError("this is a saved sketch, and those are read from plain files only")
    marked = (kind for magic, kind in _MAGICS.items() if stream.head.startswith(magic))
    if kind := next(marked, None) or _SUFFIXES.get(PurePath(stream.name.lower()).suffix):
        return kind
    if not spec.columns:
        return "lines"
    start = b"".join(stream.head.removeprefix(b"\xef\xbb\xbf").split())
    if start.startswith((b"{", b"[{", b"[]")) or start == b"[":
        return "jsonl"
    # A program may print a few lines before its log begins.
    lines = stream.ahead(2**14).strip().splitlines()[:100]
    objects = sum(bool(re.match(rb'\{\s*"[^"]*"\s*:', line)) for line in lines)
    titled = bool(lines) and lines[0].strip().decode(errors="replace") in spec.columns
    return "jsonl" if objects and 4 * objects >= len(lines) and not titled else "table"
