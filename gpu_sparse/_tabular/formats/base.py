"""What a file format is, and what its reader is given."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..runs import Continuation, Rows
from ..spec import Spec
from ..streams import Stream
from ..summary import Summary


class Reading(NamedTuple):
    """One stream to read."""

    stream: Stream
    spec: Spec
    summary: Summary  #: the account in which the reader notes the rows that it leaves out
    span: tuple[int, int] | None  #: if set, only the rows that begin in these bytes are wanted
    #: Hears of bytes that were read without going through `stream`.
    advance: Callable[[int], object]
    continuation: Continuation | None = None  #: with a span, if the file may still grow


@dataclasses.dataclass(frozen=True, kw_only=True)
class Format:
    """All that the command and `gs.top` know about one file format."""

    name: str
    read: Callable[[Reading], Iterator[Rows]]
    suffixes: tuple[str, ...] = ()  #: of the names of such files, in lower case
    magics: tuple[bytes, ...] = ()  #: the first bytes of such files, which outrank their names
    text: bool = False  #: whether it is lines of text, and so has an encoding and may be empty
    divisible: bool = False  #: whether `read` takes a span
    #: Whether a file with this start is lines, so that `read` takes a continuation.
    is_by_lines: Callable[[bytes], bool] = lambda start: False
    dense: bool = False  #: whether a file can be a vector whose positions are its keys
    #: For a format with typed columns: gives the `typed.kind_of` each key column, or nothing.
    key_kinds: Callable[[Stream, Spec], list[str]] | None = None
