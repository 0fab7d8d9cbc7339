"""Frames and Arrow streams in memory, read as files are."""

import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from ..._base.types import ArrowArray
from ..column_names import describe_row, find_columns
from ..errors import InputError
from ..rows.convert import Converter, Target, Weighted
from ..spec import Spec
from ..summary import Summary
from .arrow_batches import FAULTS, Selection

_ROWS = 2**12  # of Python objects at a time, since many may refer to one long string


@dataclasses.dataclass(frozen=True)
class Frame:
    """A pandas or Polars frame, or anything that gives an Arrow stream."""

    data: Any
    name: str
    spec: Spec

    @property
    def repeatable(self) -> bool:
        """Whether it can be read a second time: a frame has a shape, and a stream has none."""
        return hasattr(self.data, "iloc") or (
            hasattr(self.data, "shape") and type(self.data).__name__ != "DuckDBPyRelation"
        )

    def identity(self) -> object:
        """Always None, since nothing shows cheaply that a frame has changed."""
        return None

    def kinds(self) -> list[str]:
        """The `typed.kind_of` each key column, if that is known without using up a stream."""
        return self._selected()[0].kinds if self.repeatable else []

    def _selected(self) -> tuple[Selection, Iterator[list[ArrowArray]]]:
        if hasattr(self.data, "iloc"):
            return self._pandas()
        reader = pa.RecordBatchReader.from_stream(_without_wide_integers(self.data))
        wanted = Selection(self.spec, reader.schema, {}, reader)
        return wanted, map(wanted.columns, reader)

    def _pandas(self) -> tuple[Selection, Iterator[list[ArrowArray]]]:
        """The wanted columns of a pandas or cuDF frame. Arrow may have no type for the others."""
        frame = self.data
        on_gpu = type(frame).__module__.partition(".")[0] == "cudf" and hasattr(frame, "to_pandas")
        as_arrow = operator.methodcaller("to_arrow") if on_gpu else _from_pandas
        levels = [name for name in frame.index.names if name not in (None, *frame.columns)]
        frame = frame.reset_index(levels) if levels else frame
        names = list(map(str, frame.columns))
        head = frame.iloc[:1].to_pandas() if on_gpu else frame
        first = describe_row(names, head.iloc[0].tolist()) if len(frame) else ""
        chosen = {i: frame.iloc[:, i] for i in find_columns(self.spec, names, "", first)}
        objects = any(column.dtype == object for column in chosen.values())
        step = _ROWS if objects else max(1, len(frame))

        def table(start: int, count: int) -> Any:
            parts = (column.iloc[start : start + count] for column in chosen.values())
            return pa.table(list(map(as_arrow, parts)), [names[i] for i in chosen])

        def runs() -> Iterator[list[ArrowArray]]:
            for start in range(0, len(frame), step):
                yield from map(wanted.columns, table(start, step).to_batches())

        wanted = Selection(self.spec, table(0, _ROWS).schema, {}, [])
        return wanted, runs()

    def read(
        self, target: Target, summary: Summary, advance: Callable[[int], object] = int
    ) -> Iterator[Weighted | None]:
        """As `Source.read`."""
        try:
            (wanted, runs), converter = self._selected(), Converter(self.spec, target, summary)
            yield from map(converter.convert, wanted.rows(runs))
        except (InputError, *FAULTS) as error:
            raise InputError.within(self.name, error) from None


def _from_pandas(column: Any) -> ArrowArray:
    """A pandas column in Arrow. Objects that it has no type for, such as addresses, become text."""
    column = column.sparse.to_dense() if hasattr(column.dtype, "fill_value") else column
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array(
            column.astype(object).map(str, na_action="ignore"), pa.string(), from_pandas=True
        )


def _without_wide_integers(frame: Any) -> Any:
    """A Polars frame with its 128-bit integers as text, since Arrow has no type for them."""
    if type(frame).__module__.partition(".")[0] != "polars":
        return frame
    wide = [name for name, kind in frame.schema.items() if str(kind).endswith("Int128")]
    others = [name for name, kind in frame.schema.items() if "Int128" in str(kind)]
    return frame.cast(dict.fromkeys(wide, str)).drop(set(others) - set(wide))
