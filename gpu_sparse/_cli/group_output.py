"""The lists of many groups as JSON lines or CSV. Arrow writes them a column at a time."""

import csv
import io
import json
import string
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._base.types import ArrowArray, Host
from .._columns.keys.ragged import Ragged
from .._tabular.aggregate.findings import STATUSES, Answer, GroupLists
from .output import json_text, key_cell, key_text, plain

_TEXT = pa.large_string()


def _byte_set(characters: str) -> Host:
    found = np.zeros(256, bool)
    found[list(characters.encode())] = True
    return found


_PLAIN = string.ascii_letters + string.digits + "!#$%()*./:;?[]^_`{|}~"
_SAME_IN_JSON = _byte_set(_PLAIN + " ',+-=@")
_SAME_IN_CSV = _byte_set(_PLAIN + " '+-=@<>&\\")
_STARTS_A_CELL = _byte_set(_PLAIN)


def _joined(*parts: str | ArrowArray) -> ArrowArray:
    """Columns and constants, end to end in each row."""
    columns = [pa.scalar(part, _TEXT) if isinstance(part, str) else part for part in parts]
    return pc.binary_join_element_wise(*columns, pa.scalar("", _TEXT))


def _escaped(texts: Ragged, same: Host, first: Host, escape: Callable[[str], str]) -> ArrowArray:
    """Texts, with `escape` applied to those that have a byte not in `same`, or a bad `first`."""
    column = texts.to_arrow(text=True)
    is_special = np.zeros(len(texts), bool)
    special_bytes = np.flatnonzero(~same[texts.data])
    is_special[np.searchsorted(texts.offsets, special_bytes, "right") - 1] = True
    filled = np.flatnonzero(np.diff(texts.offsets))
    is_special[filled] |= ~first[texts.data[texts.offsets[filled]]]
    if not is_special.any():
        return column
    mask = pa.array(is_special)
    special = pa.array(map(escape, column.filter(mask).to_pylist()), _TEXT)
    return pc.replace_with_mask(column, mask, special)


def _in_json(texts: Ragged) -> ArrowArray:
    return _escaped(texts, _SAME_IN_JSON, _SAME_IN_JSON, lambda text: json_text(text)[1:-1])


def _csv_cell(key: object) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow([key_cell(key)])
    return line.getvalue()


def _in_csv(texts: Ragged) -> ArrowArray:
    return _escaped(texts, _SAME_IN_CSV, _STARTS_A_CELL, _csv_cell)


def _numbers(numbers: Host) -> ArrowArray:
    """Numbers as text. Whole ones have no point."""
    if numbers.dtype == object:
        return pa.array([json.dumps(plain(number)) for number in numbers.tolist()], _TEXT)
    if numbers.dtype.kind == "i":
        return pa.array(numbers).cast(_TEXT)
    is_whole = (abs(numbers) <= 2**53) & (np.rint(numbers) == numbers)
    whole = _numbers(np.where(is_whole, numbers, 0).astype(np.int64))
    return whole if is_whole.all() else pc.if_else(is_whole, whole, pa.array(numbers).cast(_TEXT))


def number_columns(lists: GroupLists) -> dict[str, Host]:
    """The columns that follow the key."""
    sides = dict(zip(("before", "after"), lists.sides or (), strict=False))
    return {"value": lists.values, "error": lists.errors} | sides


def decoded_keys(answer: Answer, lists: GroupLists) -> list[object]:
    """The keys as Python's objects."""
    decode = answer.decode or bytes.decode
    return [decode(lists.keys.item(row)) for row in range(len(lists.keys))]


def _as_one(lines: ArrowArray) -> str:
    text = Ragged.of_arrow(lines)
    return str(text.data[text.offsets[0] : text.offsets[-1]].data, "utf-8")


def json_lines(
    answer: Answer, lists: GroupLists, first: dict[str, object], last: dict[str, object]
) -> str:
    """A line for each group, which has the members `first` and `last` besides its own."""
    keys = lists.keys
    if answer.decode:
        keys = Ragged.of_items([key_text(key).encode() for key in decoded_keys(answer, lists)])
    parts = ['{"key": "', _in_json(keys), '"']
    for name, numbers in number_columns(lists).items():
        parts += [f', "{name}": ', _numbers(numbers)]
    items = pa.LargeListArray.from_arrays(lists.edges, _joined(*parts, "}"))
    statuses = answer.statuses_of(lists)
    claims = [
        json_text({"exact": status == "exact" and not answer.partial, "status": status})[1:-1]
        for status in STATUSES
    ]
    lines = _joined(
        json_text(first | {"group": ""})[:-2],
        _in_json(lists.groups),
        '", "items": [',
        pc.binary_join(items, pa.scalar(", ", _TEXT)),
        '], "threshold": ',
        _numbers(lists.thresholds),
        ", ",
        pa.array(claims, _TEXT).take(statuses),
        f", {json_text(last)[1:]}\n",
    )
    return _as_one(lines)


def csv_lines(answer: Answer, lists: GroupLists, first: str) -> str:
    """A line for each entry, which begins with `first`."""
    if answer.decode:
        keys = pa.array(map(_csv_cell, decoded_keys(answer, lists)), _TEXT)
    else:
        keys = _in_csv(lists.keys)
    groups = _in_csv(lists.groups).take(
        np.repeat(np.arange(len(lists.groups)), np.diff(lists.edges))
    )
    parts = [first, groups, ",", keys]
    for numbers in number_columns(lists).values():
        parts += [",", _numbers(numbers)]
    return _as_one(_joined(*parts, "\n"))
