"""`top` and `diff` as functions."""

import contextlib
import dataclasses
import os
import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from .._base.checks import choice, integer, show
from .._core.decode import Recovery
from .aggregate.findings import Answer, objects
from .answers import list_all
from .inputs import Inputs
from .query import MEMORY, Query, byte_count, delimiter, prefix_lengths
from .spec import CHOICES, Filter, InputError, Spec

_Columns = Hashable | Sequence[Hashable] | None
_READING = (
    *("where", "prefix", "empty", "bad_rows", "odd_rows", "input_format", "encoding", "delimiter"),
    *("decimal", "quotes", "comment", "no_header", "header_line", "keep_spaces", "ignore_case"),
)
_RESTORED: dict[str, Callable[[str], Any]] = {"integer": int, "boolean": "true".__eq__}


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

    Totals are exact while they fit `memory`. Later keys go to a sketch, and a frame or a file is
    then read again to count that sketch's heavy keys. The result's `status` says what is certain.

    Args:
        source: a pandas, Polars or Arrow frame; anything that gives an Arrow stream, such as a
            DuckDB query; a path; or a list of those.
        key: the column of the keys. With a list of columns, each key is a tuple. Integer columns
            give integers, and other columns text. A file of one key a line needs none.
        weight: the column of the signed weights, or a list to add up. By default a row counts 1.
        k: how many keys to list.
        memory: for exact totals, in bytes or as text such as "2GB"; 256 MB by default.
        **reading: the command's flags for reading rows: `where`, `prefix`, `empty`, `bad_rows`,
            `odd_rows`, `ignore_case` and `keep_spaces`; and for files `input_format`, `encoding`,
            `delimiter`, `decimal`, `quotes`, `comment`, `no_header` and `header_line`.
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
    """The k keys whose totals changed most, as `after` minus `before`. The rest is as in `top`."""
    return _run({"before": before, "after": after}, key, weight, k, memory, reading)


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _spec(key: _Columns, weight: _Columns, reading: dict[str, Any]) -> Spec:
    for name, value in reading.items():
        if name not in _READING:
            raise TypeError(f"there is no argument {show(name)}; there are {', '.join(_READING)}")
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


def _input(item: Any, name: str, spec: Spec, trimmed: bool) -> Any:
    if isinstance(item, str | os.PathLike):
        return os.fsdecode(item)
    is_pandas = hasattr(item, "iloc") and not hasattr(item, "dask")
    if (
        not (is_pandas or hasattr(item, "__arrow_c_stream__"))
        or getattr(item, "ndim", 2) != 2
        or hasattr(item, "to_frame")
    ):
        advice = "; call collect() on it" * hasattr(
            item, "collect"
        ) or "; call to_frame() on it" * hasattr(item, "to_frame")
        raise TypeError(
            f"{name} must be a pandas, Polars or Arrow frame, an Arrow stream or a path, got "
            f"{type(item).__module__.partition('.')[0]}'s {type(item).__name__}{advice}"
        )
    from .formats.frames import Frame  # Arrow takes a while to import

    return Frame(item, name, dataclasses.replace(spec, keep_spaces=not trimmed))


def _run(
    sides: dict[str, Any],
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
        with Inputs(
            query, given, lambda text: warnings.warn(_in_python(text), stacklevel=6)
        ) as inputs:
            list_all(inputs, lambda answer, last: answers.append(answer), after_interrupt=False)
    except (InputError, ValueError) as error:
        raise ValueError(_in_python(str(error))) from None
    return _restored(answers[0], spec, isinstance(key, list | tuple) and len(key) > 1)


def _in_python(message: str) -> str:
    """A message with arguments in place of the flags that it names."""

    def argument(found: re.Match[str]) -> str:
        name = found[1].replace("-", "_")
        return f'{name}="{found[2]}"' if found[2] else f"{name}="

    names = "|".join(name.replace("_", "-") for name in (*_READING, "key", "weight"))
    return re.sub(
        rf"--({names})(?![-\w])(?: (skip|keep|zero|none|csv|whitespace|cp1252)\b)?",
        argument,
        message,
    )


def _restored(answer: Answer, spec: Spec, several: bool) -> Recovery:
    """The result with keys of their columns' types, and arrays of numbers where those serve."""
    result, keys = answer.result, answer.result.keys.tolist()
    values = [
        v if e or v % 1 else int(v) for v, e in zip(result.values, result.errors, strict=True)
    ]
    seen = answer.rows.kinds if answer.rows else set()
    if answer.method:  # the keys are the command's text, and not a saved sketch's
        kinds = [
            {kind for i, kind in seen if i == column} for column in range(max(1, len(spec.key)))
        ]
        restore = [
            _RESTORED.get(min(each), str)
            if len(each) == 1 and not (spec.prefix and not several)
            else str
            for each in kinds
        ]
        parts = [_split(key) if several else [key] for key in keys]
        rows = [
            [to(p) if p or to is str else None for to, p in zip(restore, row, strict=True)]
            for row in parts
        ]
        keys = [tuple(row) if several else row[0] for row in rows]
    order = list(range(len(keys)))
    with contextlib.suppress(TypeError):  # a key may have a None
        order = sorted(order, key=lambda i: (-abs(values[i]), keys[i]))
    return dataclasses.replace(
        result,
        keys=_narrowed([keys[i] for i in order]),
        values=_narrowed([values[i] for i in order])
        if all(type(v) is int for v in values)
        else np.array(values, float)[order],
        errors=result.errors[order],
        rows=answer.rows.as_dict() if answer.rows else None,
    )


def _narrowed(items: list[Any]) -> Any:
    fits = all(type(item) is int and abs(item) < 2**63 for item in items)
    return np.array(items, np.int64) if fits else objects(items)


def _split(key: str) -> list[str]:
    """The parts of a key of several columns."""
    parts = re.findall(r"((?:[^\\|]|\\.)*)\|", f"{key}|", re.DOTALL)
    return [re.sub(r"\\(.)", r"\1", part) for part in parts]
