"""Frames, lazy tables and Arrow streams, read as files are."""

import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from ..._base.threads import get_threads
from ..._base.types import ArrowArray
from ..column_names import describe_row, find_columns
from ..errors import InputError
from ..rows.convert import Converter, Target, Weighted
from ..spec import Spec
from ..summary import Summary
from .arrow_batches import FAULTS, Selection

_ROWS = 2**12  # of Python objects at a time, since many may refer to one long string
#: By the package and the name of a class.
_LAZY = {
    ("dask", "DataFrame"): "dask",
    ("polars", "LazyFrame"): "polars",
    ("pyarrow", "Dataset"): "dataset",
    ("pyarrow", "Scanner"): "scanner",
}


@dataclasses.dataclass(frozen=True)
class Frame:
    """A pandas, Polars or Dask frame, an Arrow data set, or anything that gives an Arrow stream."""

    data: Any
    name: str
    trimmed: bool  #: whether spaces around its keys are removed
    spec: Spec = dataclasses.field(default_factory=Spec)

    def read_with(self, spec: Spec) -> "Frame":
        """The same frame, with these options."""
        return dataclasses.replace(
            self, spec=dataclasses.replace(spec, keep_spaces=not self.trimmed)
        )

    @property
    def repeatable(self) -> bool:
        """Whether it can be read a second time: a frame has a shape, and a stream has none."""
        data = self.data
        if kind := lazy_kind(data):
            return kind != "scanner"
        is_relation = type(data).__name__ == "DuckDBPyRelation"
        return hasattr(data, "iloc") or (hasattr(data, "shape") and not is_relation)

    def identity(self) -> object:
        """Always None, since nothing shows cheaply that a frame has changed."""
        return None

    def kinds(self) -> list[str]:
        """The `typed.kind_of` each key column, if that is known without using up a stream."""
        return self._selected()[0].kinds if self.repeatable else []

    def _selected(self) -> tuple[Selection, Iterator[list[ArrowArray]]]:
        data = self.data
        match lazy_kind(data):
            case "dask":
                return self._dask()
            case "polars":
                return self._lazy_polars()
            case "dataset":
                wanted = Selection(self.spec, data.schema, {}, _first_rows(data))
                return wanted, map(wanted.columns, _scanned(data, wanted.top_names))
            case "scanner":
                data = data.to_reader()
        if hasattr(data, "iloc"):
            return self._pandas(data)
        reader = pa.RecordBatchReader.from_stream(_without_wide_integers(data))
        wanted = Selection(self.spec, reader.schema, {}, reader)
        return wanted, map(wanted.columns, reader)

    def _lazy_polars(self) -> tuple[Selection, Iterator[list[ArrowArray]]]:
        """The wanted columns of a lazy frame, as its streaming engine gives them."""
        import polars

        no_rows = _without_wide_integers(polars.DataFrame(schema=self.data.collect_schema()))
        wanted = Selection(self.spec, pa.RecordBatchReader.from_stream(no_rows).schema, {}, [])

        def runs() -> Iterator[list[ArrowArray]]:
            lazy = self.data.select(polars.selectors.by_name(wanted.top_names))
            streams = hasattr(lazy, "collect_batches")  # from Polars 1.34
            for part in lazy.collect_batches() if streams else [lazy.collect()]:
                batches = pa.RecordBatchReader.from_stream(_without_wide_integers(part))
                yield from map(wanted.columns, batches)

        return wanted, runs()

    def _dask(self) -> tuple[Selection, Iterator[list[ArrowArray]]]:
        """The wanted columns of a Dask frame, a few partitions at a time."""
        import dask

        frame = self.data
        if frame.index.name not in (None, *frame.columns):
            frame = frame.reset_index()
        names = list(frame.columns)
        positions = find_columns(self.spec, list(map(str, names)))
        frame = frame[list(dict.fromkeys(names[i] for i in positions))]

        def runs() -> Iterator[list[ArrowArray]]:
            parts, together = frame.to_delayed(), get_threads()
            for first in range(0, len(parts), together):
                for part in dask.compute(*parts[first : first + together]):
                    yield from self._pandas(part)[1]

        return self._pandas(frame._meta)[0], runs()

    def _pandas(self, frame: Any) -> tuple[Selection, Iterator[list[ArrowArray]]]:
        """The wanted columns of a pandas or cuDF frame. Arrow may have no type for the others."""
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
            converter.finish()
        except (InputError, *FAULTS) as error:
            raise InputError.within(self.name, error) from None


def lazy_kind(data: object) -> str | None:
    """Which kind of table this is, if it is one whose rows are not in memory."""
    for kind in type(data).__mro__:
        if found := _LAZY.get((kind.__module__.partition(".")[0], kind.__name__)):
            return found
    return None


def _first_rows(dataset: Any) -> Iterator[Any]:
    yield from dataset.head(1).to_batches()


def _scanned(dataset: Any, columns: list[str]) -> Iterator[Any]:
    """Some columns of a data set, a file at a time, since a whole scan may read far ahead."""
    options = {"columns": columns, "batch_readahead": 1, "use_threads": False}
    try:
        fragments = dataset.get_fragments()
    except ValueError:  # a filtered data set does not give its files
        yield from dataset.to_batches(fragment_readahead=1, **options)
        return
    for fragment in fragments:
        yield from fragment.to_batches(schema=dataset.schema, **options)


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
