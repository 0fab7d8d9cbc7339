"""The table of file formats. A new format is a module with a `Format`, and one entry here.

A module imports Arrow only inside its functions, because that takes longer than many a file.
"""

import re
from pathlib import PurePath

from ..._sketches.saved import MAGIC
from ..errors import InputError
from ..spec import Spec
from ..streams import Stream
from .arrow import ARROW
from .base import Format, Reading
from .delimited import CSV, LINES, TABLE, TSV
from .json_objects import JSON
from .npy import NPY
from .parquet import PARQUET

__all__ = ["FORMATS", "Format", "Reading", "format_of"]

FORMATS: dict[str, Format] = {
    each.name: each for each in (CSV, TSV, PARQUET, JSON, NPY, LINES, ARROW)
}


def format_of(stream: Stream, spec: Spec) -> Format:
    """A stream's format: as the user says, or by its first bytes, its name, or its first lines."""
    if spec.input_format:
        return FORMATS[spec.input_format]
    if stream.head.startswith(MAGIC):
        raise InputError("this is a saved sketch, and those are read from plain files only")
    for each in FORMATS.values():
        if stream.head.startswith(each.magics):
            return each
    suffix = PurePath(stream.name.lower()).suffix
    for each in FORMATS.values():
        if suffix in each.suffixes:
            return each
    if not spec.columns:
        return LINES
    return JSON if _looks_like_json(stream, spec) else TABLE


def _looks_like_json(stream: Stream, spec: Spec) -> bool:
    start = b"".join(stream.head.removeprefix(b"\xef\xbb\xbf").split())
    if start.startswith((b"{", b"[{", b"[]")) or start == b"[":
        return True
    # A program may print a few lines before its log begins.
    lines = stream.ahead(2**14).strip().splitlines()[:100]
    objects = sum(bool(re.match(rb'\{\s*"[^"]*"\s*:', line)) for line in lines)
    if not objects or 4 * objects < len(lines):
        return False
    has_header = lines[0].strip().decode(errors="replace") in spec.columns
    return not has_header
