"""Users' data files, streamed into a sketch in bounded memory."""

import concurrent.futures
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import PurePath

import numpy as np

from .._plan import Plan
from .._sketch import Sketch
from .._sketch.saved import MAGIC
from .._support.columns import as_column
from . import formats
from .cells import Converter, Updates, locating
from .delimited import read_delimited
from .spec import FORMATS, InputError, Rows, Spec
from .streams import Stream, open_stream

__all__ = ["FORMATS", "InputError", "Spec", "Summary", "add_file", "read_updates"]

_SUFFIXES = {".csv": "csv", ".tsv": "tsv", ".tab": "tsv", ".parquet": "parquet", ".npy": "npy"}
_SUFFIXES |= dict.fromkeys((".jsonl", ".ndjson", ".json"), "jsonl")


@dataclasses.dataclass
class Summary:
    """What reading found, besides the updates."""

    total: float = 0.0  #: the sum of the weights
    notes: list[str] = dataclasses.field(default_factory=list)  #: whatever was skipped


def _format(path: str, head: bytes, spec: Spec) -> str:
    if spec.input_format:
        return spec.input_format
    if head.startswith(MAGIC):
        raise InputError("this is a saved sketch, and those are read from plain files only")
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"PAR1\x15"):
        return "parquet"
    if named := _SUFFIXES.get(PurePath(path.lower().removesuffix(".gz")).suffix):
        return named
    if not spec.columns:
        return "lines"
    return "jsonl" if head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{") else "csv"


def _rows(
    path: str, stream: Stream, spec: Spec, summary: Summary, advance: Callable[[int], object]
) -> Iterator[Rows]:
    kind = _format(path, stream.head, spec)
    if spec.dense and kind != "npy":
        raise InputError("--dense applies to .npy files only")
    if kind in ("csv", "tsv"):
        return read_delimited(stream, spec, "," if kind == "csv" else "\t", summary.notes.append)
    if kind == "parquet":
        return formats.read_parquet(stream, spec, path, advance)
    readers = {
        "lines": formats.read_lines,
        "jsonl": formats.read_json_lines,
        "npy": formats.read_npy,
    }
    return readers[kind](stream, spec)


def read_updates(
    path: str, spec: Spec, plan: Plan, summary: Summary, advance: Callable[[int], object] = int
) -> Iterator[Updates]:
    """A file's rows as keys and values for this plan. `advance` hears of the bytes read."""
    converter = Converter(spec, plan)
    with open_stream(path, advance) as stream:
        yield from map(converter.convert, _rows(path, stream, spec, summary, advance))
    if converter.skipped:
        summary.notes.append(f"left out {converter.skipped:,} rows with an empty key or weight")


def add_file(
    sketch: Sketch, path: str, spec: Spec, advance: Callable[[int], object] = int
) -> Summary:
    """Add a file's rows. After an error the sketch holds only some, and should be discarded."""
    summary, name = Summary(), "standard input" if path == "-" else path

    def measure(updates: Updates) -> None:
        with locating(updates.where):
            sketch.update(updates.keys, updates.values)
        values, single = as_column(updates.values, "values")
        with np.errstate(over="ignore"):
            summary.total += len(updates.keys) if single else np.asarray(values, float).sum()

    try:
        # One block is measured while the next is read.
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            measuring = pool.submit(lambda: None)
            try:
                for updates in read_updates(path, spec, sketch.plan, summary, advance):
                    measuring.result()
                    measuring = pool.submit(measure, updates)
            finally:
                measuring.result()  # its rows come first, and so does its error
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    summary.notes = [f"{name}: {note}" for note in summary.notes]
    return summary
