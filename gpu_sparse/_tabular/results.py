"""The command's answers as Python's results, with keys of their columns' types."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._base.types import Host
from .._columns.keys.ragged import Ragged
from .._core.decode import Recovery
from .._core.decode.columns import KeyPart, key_parts
from .aggregate.findings import STATUSES, Answer, GroupLists, objects
from .spec import Spec

_RESTORED: dict[str, Callable[[str], object]] = {"integer": int, "boolean": "true".__eq__}
#: From a `typed.kind_of` to the kind of a `KeyPart`.
_PART_KINDS = {"integer": "integer", "boolean": "bool", "date": "date32"}
_PART_KINDS |= {"timestamp": "timestamp[us]", "zoned": "zoned"}


class Restorer:
    """Gives an answer's keys and groups, which are text, the types that their columns had."""

    def __init__(self, answer: Answer, spec: Spec) -> None:
        self._answer = answer
        seen = answer.rows.kinds if answer.rows else set()
        kinds = [_only_kind(seen, column) for column in range(len(spec.key))]
        own = len(spec.own_key)
        self._key_kinds = ["text"] if spec.prefix and own == 1 else kinds[:own] or ["text"]
        self._group_kinds = kinds[own:]
        if answer.method:
            part_kinds = [_PART_KINDS.get(kind, "string") for kind in self._key_kinds]
            self._parts = tuple(map(KeyPart, spec.own_key or ["key"], part_kinds))
        else:  # the keys are a saved sketch's, and have their types
            self._parts = key_parts(answer.result.plan, spec.own_key)

    def result(self) -> Recovery:
        """The answer's list, with arrays of numbers where those serve."""
        answer, result = self._answer, self._answer.result
        keys = result.keys.tolist()
        if answer.method:
            keys = _typed(keys, self._key_kinds)
        values = _whole_where_exact(result.values.tolist(), result.errors.tolist())
        order = list(range(len(keys)))
        with contextlib.suppress(TypeError):  # a key may have a None
            order = sorted(order, key=lambda i: (-abs(values[i]), keys[i]))
        before = after = None
        if answer.sides is not None:
            known = [both or (np.nan, np.nan) for both in answer.sides]
            before, after = (_numbers([known[i][side] for i in order]) for side in range(2))
        return dataclasses.replace(
            result,
            keys=_narrowed([keys[i] for i in order]),
            values=_numbers([values[i] for i in order]),
            errors=result.errors[order],
            lower=None if result.lower is None else result.lower[order],
            upper=None if result.upper is None else result.upper[order],
            before=before,
            after=after,
            rows=answer.rows.as_dict() if answer.rows else None,
            _key_parts=self._parts,
        )

    def groups(self) -> Iterator[tuple[object, Recovery]]:
        """Each group and its list. An empty group is None."""
        assert self._answer.groups is not None
        pattern = self.result()
        for lists in self._answer.groups:
            groups = _typed(lists.groups.to_arrow(text=True).to_pylist(), self._group_kinds, None)
            keys = self._keys_of(lists.keys)
            yield from zip(groups, results_of(self._answer, pattern, lists, keys), strict=True)

    def _keys_of(self, keys: Ragged) -> Host:
        import pyarrow as pa

        texts = keys.to_arrow(text=True)
        if self._key_kinds == ["integer"]:
            with contextlib.suppress(pa.ArrowInvalid):  # for a key that is empty or very large
                return np.array(texts.cast(pa.int64()))
        if len(self._key_kinds) == 1 and self._key_kinds[0] not in _RESTORED:
            known = texts.dictionary_encode()  # so that groups share the keys' objects
            distinct = known.dictionary.to_numpy(zero_copy_only=False)
            return np.asarray(distinct.take(known.indices.to_numpy()))
        return _narrowed(_typed(texts.to_pylist(), self._key_kinds))


def results_of(answer: Answer, pattern: Recovery, lists: GroupLists, keys: Host) -> list[Recovery]:
    """A result like the `pattern` for each group. They are views of the same arrays."""
    statuses = [STATUSES[place] for place in answer.statuses_of(lists).tolist()]
    rows = itertools.starmap(slice, itertools.pairwise(lists.edges.tolist()))
    # A field at its default is found on the class, which halves the memory of many results.
    shared = {n: v for n, v in vars(pattern).items() if v is not getattr(Recovery, n, pattern)}
    results = []
    for own, threshold, status in zip(rows, lists.thresholds.tolist(), statuses, strict=True):
        result = object.__new__(Recovery)  # `replace` would take four times as long
        fields = shared | {"threshold": threshold, "status": status, "keys": keys[own]}
        fields["values"] = lists.values[own]
        fields["errors"] = lists.errors[own]
        if lists.sides:
            fields["before"] = lists.sides[0][own]
            fields["after"] = lists.sides[1][own]
        object.__setattr__(result, "__dict__", fields)
        results.append(result)
    return results


def _only_kind(seen: set[tuple[int, str]], column: int) -> str:
    """The kind that a column had in every input, or else text."""
    kinds = [kind for number, kind in seen if number == column]
    return kinds[0] if len(kinds) == 1 else "text"


def _typed(texts: list[str], kinds: list[str], empty: str | None = "") -> list[object]:
    """Texts in the types of their columns. Several columns make a tuple."""

    def restored(kind: str, text: str) -> object:
        if kind not in _RESTORED:
            return text or empty
        return _RESTORED[kind](text) if text else None

    if len(kinds) > 1:
        return [tuple(map(restored, kinds, split_key(text))) for text in texts]
    return [restored(kinds[0], text) for text in texts]


def _whole_where_exact(values: list[float], errors: list[float]) -> list[float]:
    pairs = zip(values, errors, strict=True)
    return [value if error or value % 1 else int(value) for value, error in pairs]


def _numbers(values: list[float]) -> Host:
    whole = all(type(value) is int for value in values)
    return _narrowed(values) if whole else np.array(values, float)


def _narrowed(items: Sequence[object]) -> Host:
    """An array of int64 if that holds the items, and otherwise of objects."""
    fits = all(type(item) is int and abs(item) < 2**63 for item in items)
    return np.array(items, np.int64) if fits else objects(items)


def split_key(key: str) -> list[str]:
    """The parts of a key of several columns."""
    if "\\" not in key:
        return key.split("|")
    parts = re.findall(r"((?:[^\\|]|\\.)*)\|", f"{key}|", re.DOTALL)
    return [re.sub(r"\\(.)", r"\1", part) for part in parts]
