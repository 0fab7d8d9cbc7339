"""`top` and `diff` as functions."""

import datetime
import os
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from .._base.checks import byte_count, choice, integer, show
from .._base.messages import Text, option
from .._core.decode import Recovery
from .._sketches import Sketch, TopK
from .._sketches.difference import largest_changes, with_sides
from .aggregate.findings import Answer
from .errors import OptionError, in_python, with_arguments
from .formats import FORMATS
from .history.history import History
from .inputs import Inputs
from .periods import duration
from .query import MEMORY, Query, Timing, delimiter, prefix_lengths
from .ranges import compared
from .results import Restorer
from .rows.zones import EPOCH
from .spec import CHOICES, Filter, Spec
from .timeline import list_answers

if TYPE_CHECKING:
    from .formats.frames import Frame

_Columns = Hashable | Sequence[Hashable] | None
_READING = (
    *("where", "prefix", "empty", "bad_rows", "odd_rows", "input_format", "encoding", "delimiter"),
    *("decimal", "quotes", "comment", "no_header", "header_line", "keep_spaces", "ignore_case"),
    *("time", "time_format", "time_unit"),
)
_OPTIONS = (*_READING, *Timing._fields, "window")
_ARGUMENTS = (*_OPTIONS, "key", "weight", "by")


def top(
    source: Any,
    key: _Columns = None,
    weight: _Columns = None,
    k: int = 20,
    *,
    by: _Columns = None,
    memory: int | str = MEMORY,
    **reading: Any,
) -> Any:
    """The k keys with the largest total weight, as `gpu-sparse top` lists them.

    Totals are exact while they fit `memory`. After that the lighter keys go to a sketch, and a
    frame or a file is read again to count the heavy ones. The `status` says what is certain.

    Args:
        source: a pandas, Polars, Arrow or Dask frame; a Polars lazy frame; an Arrow data set;
            anything that gives an Arrow stream, such as a DuckDB query; a path or a glob; a
            `History`, for what it has committed; or a list of those. Only the columns that are
            needed are read, a part at a time.
        key: the column of the keys. With a list of columns, each key is a tuple. Integer columns
            give integers, and other columns text. A file of one key a line needs none.
        weight: the column of the signed weights, or a list to add up. By default a row counts 1.
        k: how many keys to list.
        by: a column, or a list of them, whose every value gets a list of its own. These totals are
            always counted: past `memory` they wait in temporary files.
        memory: for exact totals, in bytes or as text such as "2GB"; 256 MB by default.
        **reading: the command's flags. For rows: `where`, `prefix`, `empty`, `bad_rows`,
            `odd_rows`, `ignore_case` and `keep_spaces`. For time: `time`, `per`, `since`, `until`,
            `window`, `zone`, `time_format`, `time_unit`, and for a history `last`. For files:
            `input_format`, `encoding`, `delimiter`, `decimal`, `quotes`, `comment`, `no_header` and
            `header_line`.

    Returns:
        A `Recovery`. With `by`, a dict from each group to its `Recovery`; rows whose group is
        missing or empty are under None. With `per`, a dict from each period's start, as a
        `datetime` in UTC. With both, its keys are pairs of a start and a group.
    """
    if reading.get("lag") is not None:
        raise TypeError("lag= compares two ranges, so it is an argument of diff")
    return _run([("source", source)], _Asked(key, weight, by, k, memory, reading), changes=False)


def diff(
    before: Any,
    after: Any = None,
    key: _Columns = None,
    weight: _Columns = None,
    k: int = 20,
    *,
    by: _Columns = None,
    memory: int | str = MEMORY,
    **reading: Any,
) -> Any:
    """The k keys whose totals changed most, as `after` minus `before`. The rest is as in `top`.

    The result has each key's `before` and `after` too. One source can be compared with itself: with
    `per`, each period with the one before it; and with `lag`, a range with the same one that much
    earlier, as in `diff("traffic.db", last="1h", lag="1d")`.

    It also takes two of `Sketch` or two of `TopK`, with `k` alone. It then finds more than
    `(after - before).recover(k)`, since it weighs the keys that are heavy on either side too.
    """
    if isinstance(before, Sketch | TopK) or isinstance(after, Sketch | TopK):
        if type(before) is not type(after):
            kinds = f"{type(before).__name__} and {type(after).__name__}"
            raise TypeError(f"diff compares two of Sketch, two of TopK or two tables, got {kinds}")
        if any(each is not None for each in (key, weight, by)) or reading or memory != MEMORY:
            raise TypeError("sketches have no rows to read, so diff takes only k= with them")
        return with_sides(largest_changes(before, after, integer("k", k, 0, 2**62)), before, after)
    given = [("before", before), *[("after", after)] * (after is not None)]
    return _run(given, _Asked(key, weight, by, k, memory, reading), changes=True)


class _Asked(NamedTuple):
    """The arguments of `top` and `diff`, apart from their sources."""

    key: _Columns
    weight: _Columns
    by: _Columns
    k: int
    memory: int | str
    reading: dict[str, Any]

    def query(self) -> Query:
        """Raises if an argument is bad."""
        for name in self.reading:
            if name not in _OPTIONS:
                raise TypeError(
                    f"there is no argument {show(name)}; there are {', '.join(_OPTIONS)}"
                )
        memory, window = self.memory, self.reading.get("window")
        if isinstance(memory, str):
            memory = byte_count(memory)
        spec = self._spec()
        timing = Timing(*map(self.reading.get, Timing._fields))
        if window is not None and (timing.per is not None or not spec.time):
            raise OptionError(
                option("window") + " needs " + option("time") + ", and no " + option("per")
            )
        return Query(
            spec,
            sizing={},
            k=integer("k", self.k, 0, 2**62),
            memory=integer("memory", memory, 1, 2**62),
            timing=timing,
            window=None if window is None else duration(window, "window") / 10**6,
        )

    def _spec(self) -> Spec:
        options = {name: value for name, value in self.reading.items() if name in _READING}
        for name, value in options.items():
            if name == "input_format":
                choice(name, value, FORMATS)
            if name in CHOICES:
                choice(name, value, CHOICES[name])
        options["where"] = tuple(map(Filter.parse, _listed(options.get("where"))))
        options["time"] = _names(options.get("time"))
        if "prefix" in options:
            options["prefix"] = prefix_lengths(",".join(map(str, _listed(options["prefix"]))))
        if "delimiter" in options:
            options["delimiter"] = delimiter(options["delimiter"])
        spec = Spec(key=_names(self.key), weight=_names(self.weight), **options)
        return spec.grouped_by(_names(self.by))


def _listed(given: object) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _names(columns: _Columns) -> tuple[str, ...]:
    return tuple(map(str, _listed(columns)))


def _input(item: object, name: str, trimmed: bool) -> "str | Frame":
    """One of the user's sources as a path or a frame."""
    if isinstance(item, str | os.PathLike):
        return os.fsdecode(item)
    if isinstance(item, History):
        return item._tables.connection.absolute_path
    from .formats.frames import Frame, lazy_kind  # Arrow takes a while to import

    if not lazy_kind(item):
        is_pandas = hasattr(item, "iloc") and not hasattr(item, "dask")
        is_column = getattr(item, "ndim", 2) != 2 or hasattr(item, "to_frame")
        if is_column or not (is_pandas or hasattr(item, "__arrow_c_stream__")):
            advice = "; call to_frame() on it" if hasattr(item, "to_frame") else ""
            raise TypeError(
                f"{name} must be a pandas, Polars, Arrow or Dask frame, an Arrow stream or a path, "
                f"got {type(item).__module__.partition('.')[0]}'s {type(item).__name__}{advice}"
            )
    return Frame(item, name, trimmed)


def _run(sources: list[tuple[str, object]], asked: _Asked, changes: bool) -> object:
    results: dict[tuple[object, ...], Recovery] = {}  # by period and group, where there are those
    notes: list[Text] = []
    try:
        with in_python(_ARGUMENTS):
            query, trimmed = asked.query(), asked.reading.get("keep_spaces") is False
            sides = [
                [_input(each, name, trimmed) for each in _listed(given)] for name, given in sources
            ]
            if not all(sides):
                raise ValueError("there is no frame or file to read")
            if changes:
                query, sides = compared(query, sides)

            def keep(answer: Answer, last: bool) -> None:
                results.update(_labelled(answer, query.spec))

            with Inputs(query, sides, notes.append) as inputs:
                list_answers(inputs, changes, keep)
    finally:
        for note in notes:
            warnings.warn(with_arguments(note, _ARGUMENTS), stacklevel=3)
    if query.timing.per is None and not query.spec.groups:
        return results[()]
    return {label if len(label) > 1 else label[0]: found for label, found in results.items()}


def _labelled(answer: Answer, spec: Spec) -> Iterator[tuple[tuple[object, ...], Recovery]]:
    """An answer's results, each with its period and its group."""
    period = (
        () if answer.start is None else (EPOCH + datetime.timedelta(microseconds=answer.start),)
    )
    restorer = Restorer(answer, spec)
    if answer.groups is None:
        yield period, restorer.result()
    else:
        yield from (((*period, group), result) for group, result in restorer.groups())
