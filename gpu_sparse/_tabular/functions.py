"""`top` and `diff` as functions."""

import contextlib
import dataclasses
import itertools
import os
import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.checks import byte_count, choice, integer, show
from .._base.messages import Message, Option, Text, as_flag, message_of
from .._base.types import Host
from .._core.decode import Recovery
from .._sketches import Sketch, TopK
from .._sketches.difference import largest_changes
from .aggregate.findings import Answer, objects
from .answers import list_all
from .formats import FORMATS
from .inputs import Inputs
from .query import MEMORY, Query, delimiter, prefix_lengths
from .spec import CHOICES, Filter, Spec

if TYPE_CHECKING:
    from .formats.frames import Frame

_Columns = Hashable | Sequence[Hashable] | None
_READING = (
    *("where", "prefix", "empty", "bad_rows", "odd_rows", "input_format", "encoding", "delimiter"),
    *("decimal", "quotes", "comment", "no_header", "header_line", "keep_spaces", "ignore_case"),
    "time_format",
)
_RESTORED: dict[str, Callable[[str], object]] = {"integer": int, "boolean": "true".__eq__}


def top(
    source: Any,
    key: _Columns = None,
    weight: _Columns = None,
    k: int = 20,
    *,
    memory: int | str = MEMORY,
    **reading: Any,
) -> Recovery:
    """The k keys with the largest total weight, as `gpu-sparse top` lists them.

    Totals are exact while they fit `memory`. After that the lighter keys go to a sketch, and a
    frame or a file is read again to count the heavy ones. The `status` says what is certain.

    Args:
        source: a pandas, Polars or Arrow frame; anything that gives an Arrow stream, such as a
            DuckDB query; a path; or a list of those.
        key: the column of the keys. With a list of columns, each key is a tuple. Integer columns
            give integers, and other columns text. A file of one key a line needs none.
        weight: the column of the signed weights, or a list to add up. By default a row counts 1.
        k: how many keys to list.
        memory: for exact totals, in bytes or as text such as "2GB"; 256 MB by default.
        **reading: the command's flags for reading rows: `where`, `prefix`, `empty`, `bad_rows`,
            `odd_rows`, `ignore_case`, `keep_spaces` and `time_format`; and for files
            `input_format`, `encoding`, `delimiter`, `decimal`, `quotes`, `comment`, `no_header` and
            `header_line`.
    """
    return _run({"source": source}, key, weight, k, memory, reading)


def diff(
    before: Any,
    after: Any,
    key: _Columns = None,
    weight: _Columns = None,
    k: int = 20,
    *,
    memory: int | str = MEMORY,
    **reading: Any,
) -> Recovery:
    """The k keys whose totals changed most, as `after` minus `before`. The rest is as in `top`.

    It also takes two of `Sketch` or two of `TopK`, with `k` alone. It then finds more than
    `(after - before).recover(k)`, since it weighs the keys that are heavy on either side too.
    """
    if isinstance(before, Sketch | TopK) or isinstance(after, Sketch | TopK):
        if type(before) is not type(after):
            kinds = f"{type(before).__name__} and {type(after).__name__}"
            raise TypeError(f"diff compares two of Sketch, two of TopK or two tables, got {kinds}")
        if key is not None or weight is not None or reading or memory != MEMORY:
            raise TypeError("sketches have no rows to read, so diff takes only k= with them")
        return largest_changes(before, after, integer("k", k, 0, 2**62))
    return _run({"before": before, "after": after}, key, weight, k, memory, reading)


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _spec(key: _Columns, weight: _Columns, reading: dict[str, Any]) -> Spec:
    for name, value in reading.items():
        if name not in _READING:
            raise TypeError(f"there is no argument {show(name)}; there are {', '.join(_READING)}")
        if name == "input_format":
            choice(name, value, FORMATS)
        if name in CHOICES:
            choice(name, value, CHOICES[name])
    options: dict[str, Any] = reading | {
        "where": tuple(map(Filter.parse, _listed(reading.get("where"))))
    }
    if "prefix" in reading:
        options["prefix"] = prefix_lengths(",".join(map(str, _listed(reading["prefix"]))))
    if "delimiter" in reading:
        options["delimiter"] = delimiter(reading["delimiter"])
    return Spec(tuple(map(str, _listed(key))), tuple(map(str, _listed(weight))), **options)


def _input(item: Any, name: str, spec: Spec, trimmed: bool) -> "str | Frame":
    """One of the user's sources as a path or a frame."""
    if isinstance(item, str | os.PathLike):
        return os.fsdecode(item)
    is_pandas = hasattr(item, "iloc") and not hasattr(item, "dask")
    is_column = getattr(item, "ndim", 2) != 2 or hasattr(item, "to_frame")
    if is_column or not (is_pandas or hasattr(item, "__arrow_c_stream__")):
        cures = [method for method in ("collect", "to_frame") if hasattr(item, method)]
        advice = f"; call {cures[0]}() on it" if cures else ""
        raise TypeError(
            f"{name} must be a pandas, Polars or Arrow frame, an Arrow stream or a path, got "
            f"{type(item).__module__.partition('.')[0]}'s {type(item).__name__}{advice}"
        )
    from .formats.frames import Frame  # Arrow takes a while to import

    return Frame(item, name, dataclasses.replace(spec, keep_spaces=not trimmed))


def _run(
    sides: dict[str, object],
    key: _Columns,
    weight: _Columns,
    k: int,
    memory: int | str,
    reading: dict[str, Any],
) -> Recovery:
    answers: list[Answer] = []
    budget = byte_count(memory) if isinstance(memory, str) else integer("memory", memory, 1, 2**62)
    try:
        spec, trimmed = _spec(key, weight, reading), reading.get("keep_spaces") is False
        query = Query(spec, {}, integer("k", k, 0, 2**62), budget)
        given = [
            [_input(item, name, spec, trimmed) for item in _listed(items)]
            for name, items in sides.items()
        ]
        if not all(given):
            raise ValueError("there is no frame or file to read")
        with Inputs(query, given, _warn) as inputs:
            list_all(inputs, lambda answer, last: answers.append(answer), after_interrupt=False)
    except ValueError as error:
        raise ValueError(message_of(error).render(_as_argument)) from None
    return _restored(answers[0], spec)


def _as_argument(option: Option) -> str:
    """An option as `top` takes it, such as `bad_rows="skip"`; or as a flag, if it is only that."""
    if option.name not in (*_READING, "key", "weight"):
        return as_flag(option)
    return f"{option.name}=" if option.value is None else f'{option.name}="{option.value}"'


def _warn(note: Text) -> None:
    warnings.warn((Message() + note).render(_as_argument), stacklevel=7)


def _restored(answer: Answer, spec: Spec) -> Recovery:
    """The result with keys of their columns' types, and arrays of numbers where those serve."""
    result = answer.result
    keys = result.keys.tolist()
    if answer.method:  # the keys are the command's text, and not a saved sketch's
        keys = _typed_keys(keys, spec, answer.rows.kinds if answer.rows else set())
    pairs = zip(result.values, result.errors, strict=True)
    values = [value if error or value % 1 else int(value) for value, error in pairs]
    order = list(range(len(keys)))
    with contextlib.suppress(TypeError):  # a key may have a None
        order = sorted(order, key=lambda i: (-abs(values[i]), keys[i]))
    values = [values[i] for i in order]
    whole = all(type(value) is int for value in values)
    return dataclasses.replace(
        result,
        keys=_narrowed([keys[i] for i in order]),
        values=_narrowed(values) if whole else np.array(values, float),
        errors=result.errors[order],
        lower=None if result.lower is None else result.lower[order],
        upper=None if result.upper is None else result.upper[order],
        rows=answer.rows.as_dict() if answer.rows else None,
    )


def _typed_keys(keys: list[str], spec: Spec, seen: set[tuple[int, str]]) -> list[object]:
    """Keys as text, in the types that their columns were `seen` to have. Several make a tuple."""

    def restored(column: int, text: str) -> object:
        kinds = [kind for number, kind in seen if number == column]
        if len(kinds) != 1 or kinds[0] not in _RESTORED:
            return text
        return _RESTORED[kinds[0]](text) if text else None

    if len(spec.key) > 1:
        return [tuple(itertools.starmap(restored, enumerate(_split(key)))) for key in keys]
    return [key if spec.prefix else restored(0, key) for key in keys]


def _narrowed(items: Sequence[object]) -> Host:
    """An array of int64 if that holds the items, and otherwise of objects."""
    fits = all(type(item) is int and abs(item) < 2**63 for item in items)
    return np.array(items, np.int64) if fits else objects(items)


def _split(key: str) -> list[str]:
    """The parts of a key of several columns."""
    parts = re.findall(r"((?:[^\\|]|\\.)*)\|", f"{key}|", re.DOTALL)
    return [re.sub(r"\\(.)", r"\1", part) for part in parts]
