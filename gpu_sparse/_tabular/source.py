"""`Source`: a data file, streamed as keys and values in bounded memory."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

from .._base.messages import option
from .errors import EmptyFile, InputError
from .formats import Reading, format_of
from .rows.convert import Converter, Target, Weighted
from .runs import Rows
from .spec import Spec
from .streams import Stream, open_streams
from .summary import Summary
from .text.lines import encoding_of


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
        if not self.repeatable:
            return []
        with contextlib.suppress(InputError):  # reading will report it
            for stream in open_streams(self.path):
                key_kinds = format_of(stream, self.spec).key_kinds
                return key_kinds(stream, self.spec) if key_kinds else []
        return []

    def pieces(self, size: int) -> list["Source"]:
        """The file in spans of about `size` bytes, or whole if it cannot be cut."""
        length = Path(self.path).stat().st_size
        if length < 2 * size or not self._is_divisible():
            return [self]
        return [dataclasses.replace(self, span=(at, at + size)) for at in range(0, length, size)]

    def _is_divisible(self) -> bool:
        for stream in open_streams(self.path):
            found = format_of(stream, self.spec)
            if found.text and encoding_of(stream.head, self.spec.encoding) != "utf-8":
                return False
            return stream.direct and found.divisible
        return False

    def read(
        self, target: Target, summary: Summary, advance: Callable[[int], object] = int
    ) -> Iterator[Weighted | None]:
        """Each run of rows as keys and values, or None. `advance` hears of the bytes read."""
        name, source = self.name, self
        if self.spec.keeps_good_rows:
            source = dataclasses.replace(self, spec=dataclasses.replace(self.spec, bad_rows="skip"))
        try:
            for number, stream in enumerate(open_streams(self.path, advance)):
                in_archive = not self.path.startswith(stream.name)
                name = f"{self.name} ({stream.name})" if in_archive else self.name
                summary.inferred = {}
                again = functools.partial(self._rows_again, number)
                converter = Converter(source.spec, target, summary, again)
                try:
                    for rows in source._rows(stream, summary, advance):
                        yield converter.convert(rows)
                        if rows.ends_block:
                            self.spec.stop_if_unwanted_skips(summary)
                    self.spec.stop_if_unwanted_skips(summary)
                    converter.finish()
                except EmptyFile:
                    if self.alone and not in_archive:
                        raise
                    summary.notes.append(f"{stream.name if in_archive else 'the file'} is empty")
        except InputError as error:
            raise InputError.within(name, error) from None

    def _rows_again(self, number: int) -> Iterator[Rows]:
        """The rows of one of its streams, from the start; or none, if it is a pipe."""
        whole = Source(self.path, dataclasses.replace(self.spec, bad_rows="skip"))
        for at, stream in enumerate(open_streams(self.path) if self.repeatable else ()):
            if at == number:
                yield from whole._rows(stream, Summary(), int)
                return

    def _rows(
        self, stream: Stream, summary: Summary, advance: Callable[[int], object]
    ) -> Iterator[Rows]:
        found = format_of(stream, self.spec)
        if self.spec.dense and not found.dense:
            raise InputError(option("dense") + " applies to .npy files only")
        if not found.text and not stream.head:
            raise EmptyFile("the file is empty")
        return found.read(Reading(stream, self.spec, summary, self.span, advance))
