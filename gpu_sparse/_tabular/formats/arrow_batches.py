"""Arrow's record batches, from any source, as runs of rows that are bounded in bytes."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.types import ArrowArray
from ..._columns.cutting import string_lengths
from .. import streams
from ..column_names import describe_row, find_columns
from ..errors import InputError
from ..rows import typed
from ..runs import BATCH_ROWS, Rows, counting
from ..spec import Spec

FAULTS = (pa.ArrowException, OSError, UnicodeError, KeyError)
_PLAIN_TYPES = {
    pa.type_for_alias(name).id
    for name in (
        "string",
        "large_string",
        "int32",
        "int64",
        "uint32",
        "uint64",
        "double",
        "timestamp[us]",
    )
}


def _leaves(fields: Any, above: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The way to each column through any structs, and its field."""
    for field in fields:
        if pa.types.is_struct(field.type) and not typed.extension_of(field)[0]:
            yield from _leaves(field.type, (*above, field.name))
        else:
            yield (*above, field.name), field


def _is_small_and_plain(run: list[ArrowArray]) -> bool:
    """Whether some columns have rows, and cannot pass a block's size once they are decoded."""
    is_plain = all(column.type.id in _PLAIN_TYPES for column in run)
    size = sum(column.get_total_buffer_size() for column in run)
    return is_plain and 0 < len(run[0]) <= BATCH_ROWS and size <= streams.BLOCK_BYTES


class Selection:
    """The wanted columns of a schema. `constants` are more columns, each with one value."""

    def __init__(
        self, spec: Spec, schema: Any, constants: dict[str, str | None], batches: Iterable[Any]
    ) -> None:
        """`batches` is read only to show the first row in an error."""
        self._spec = spec
        stored = {*schema.names, *(".".join(path) for path, _ in _leaves(schema))}
        self._constants = {name: value for name, value in constants.items() if name not in stored}
        leaves = [*_leaves(schema), *(((n,), pa.field(n, pa.string())) for n in self._constants)]
        names = [".".join(path) for path, _ in leaves]
        try:
            positions = find_columns(spec, names)
        except InputError:
            first = next((batch[:1] for batch in batches if len(batch)), None)
            cells = (
                [] if first is None else [str(self._column(first, path)[0]) for path, _ in leaves]
            )
            positions = find_columns(spec, names, "", describe_row(names, cells))
        self.paths, self.fields = zip(*(leaves[i] for i in positions), strict=True)

    @property
    def top_names(self) -> list[str]:
        """The columns that the wanted ones are, or are inside."""
        return list(dict.fromkeys(path[0] for path in self.paths))

    @property
    def kinds(self) -> list[str]:
        """The `typed.kind_of` each key column."""
        fields = self.fields[: len(self._spec.key)]
        return ["text" if typed.extension_of(f)[0] else typed.kind_of(f.type) for f in fields]

    def _column(self, batch: Any, path: tuple[str, ...]) -> ArrowArray:
        if path[0] in self._constants:
            return pa.repeat(pa.scalar(self._constants[path[0]], pa.string()), len(batch))
        column = pc.struct_field(batch[path[0]], list(path[1:])) if path[1:] else batch[path[0]]
        # Polars leaves any number under a dictionary's nulls, which a full check would refuse.
        column.validate(full=not pa.types.is_dictionary(column.type))
        if pa.types.is_dictionary(column.type):
            column.dictionary.validate(full=True)
        return column

    def columns(self, batch: Any) -> list[ArrowArray]:
        """A batch's wanted columns, checked but not yet decoded."""
        return [self._column(batch, path) for path in self.paths]

    def rows(self, runs: Iterable[list[ArrowArray]], eager: bool = False) -> Iterator[Rows]:
        """Runs of `columns`, cut or joined to a good size. With `eager`, they are only cut."""
        done = 0  # rows that were yielded
        held: list[list[ArrowArray]] = []
        size = 0  # of the held columns, in bytes
        for part in self._pieces(runs):
            if held and (part is None or [c.type for c in part] != [c.type for c in held[0]]):
                yield self._joined(held, done)
                done += sum(len(each[0]) for each in held)
                held = []
                size = 0
            if part is not None:
                held.append(part)
                size += sum(column.nbytes for column in part)
            if held and (eager or size >= streams.BLOCK_BYTES // 2):
                yield self._joined(held, done)
                done += sum(len(each[0]) for each in held)
                held = []
                size = 0

    def _joined(self, held: list[list[ArrowArray]], done: int) -> Rows:
        columns = (
            held[0] if len(held) == 1 else list(map(pa.concat_arrays, zip(*held, strict=True)))
        )
        return Rows.of(self._spec, columns, counting("row", done + 1))

    def _pieces(self, runs: Iterable[list[ArrowArray]]) -> Iterator[list[ArrowArray] | None]:
        """Decoded columns of bounded size, and then None."""
        for run in runs:
            if _is_small_and_plain(run):
                yield list(map(typed.decoded, run, self.fields))
                continue
            for at in range(0, len(run[0]), BATCH_ROWS):
                columns = [column[at : at + BATCH_ROWS] for column in run]
                sizes = sum(map(string_lengths, columns), np.zeros(len(columns[0]), np.int64))
                blocks = np.cumsum(sizes) // streams.BLOCK_BYTES
                edges = [0, *(np.flatnonzero(np.diff(blocks)) + 1).tolist(), len(blocks)]
                for start, stop in zip(edges, edges[1:], strict=False):  # noqa: RUF007
                    yield list(map(typed.decoded, (c[start:stop] for c in columns), self.fields))
        yield None
