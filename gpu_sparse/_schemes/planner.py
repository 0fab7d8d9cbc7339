"""The planner: checks a sketch's arguments and derives its sizes."""

import bisect
import contextlib
import dataclasses
import functools
import inspect
import warnings
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import choice, integer, real, show
from .._columns.keys import KEY_TYPES, KeyNames, is_packed, key_space, parts_of
from .._core.plan import DTYPES, LAYOUTS, Plan, Stage, Tuning, arguments
from . import SCHEMES, Scheme

_DEFAULT_N = 2**64
_MOST_PARTS = 16
_MOST_CELLS = 2**26  # a 32-bit hash must give the cell and, apart from it, the lanes' signs


class _Shape(NamedTuple):
    """The checked arguments that sizes depend on."""

    scheme: Scheme
    keys: KeyNames
    key_bytes: int | None
    k: int
    n: int
    eps: Fraction

    def stages(self, tuning: Tuning) -> tuple[Stage, ...]:
        return self.scheme.stages_for(self.keys, self.key_bytes, self.k, self.n, self.eps, tuning)


def plan(
    k: int,
    n: int = _DEFAULT_N,
    eps: float = 0.5,
    keys: KeyNames = "index",
    key_bytes: int | None = None,
    scheme: str = "expander",
    seed: int = 0,
    dtype: Any = "float64",
    *,
    layout: int = 1,
    tuning: Tuning | None = None,
    rows: int | None = None,
) -> Plan:
    """The plan of `Sketch` with the same arguments, without allocating it.

    Warns if the plan has more rows than there are keys.
    """
    result = resolve(**locals())
    if result.rows > result.n:
        warnings.warn(_too_many_rows(result), stacklevel=_callers_level())
    return result


def resolve(**given: Any) -> Plan:
    """`plan` without its defaults and its warning."""
    k = integer("k", given["k"], 1, 2**31)
    scheme = SCHEMES[choice("scheme", given["scheme"], SCHEMES)]
    keys = _key_type(given["keys"], scheme)
    key_bytes = _key_bytes(given["key_bytes"], keys, scheme)
    n = given["n"]
    if keys == "index":
        n = integer("n", n, 1, 2**512)
    elif n in (_DEFAULT_N, key_space(keys, key_bytes)):
        n = key_space(keys, key_bytes)
    else:
        raise ValueError(f"n applies to keys='index' only; {keys} keys have their own key space")
    eps = real("eps", given["eps"], 0.02, 1)
    tuning = Tuning() if given["tuning"] is None else given["tuning"]
    if not isinstance(tuning, Tuning):
        raise TypeError(f"tuning must be a gpu_sparse.Tuning, got {show(tuning)}")

    shape = _Shape(scheme, keys, key_bytes, k, n, Fraction(repr(eps)))  # ε as it prints
    for name in scheme.untunable:
        if getattr(tuning, name) is not None:
            raise ValueError(f"the {scheme.name} scheme has no {name} to tune")
    if given.get("rows") is not None:
        rows = integer("rows", given["rows"], 1, 2**40)
        tuning = _fitted(shape, scheme.shape_for(rows, k, n, tuning), rows)
    chosen = shape.stages(tuning)
    if max(stage.b2 for stage in chosen) > _MOST_CELLS:
        raise ValueError(
            f"k={k} and eps={eps} need tables of more than 2**26 cells, too large for any "
            "memory; lower k or raise eps"
        )
    return Plan(
        k=k,
        n=n,
        eps=eps,
        keys=keys,
        key_bytes=key_bytes,
        scheme=scheme.name,
        seed=integer("seed", given["seed"], 0, 2**64 - 1),
        dtype=_dtype(given["dtype"]),
        layout=integer("layout", given["layout"], 1, LAYOUTS),
        tuning=tuning,
        stages=chosen,
    )


@functools.lru_cache(maxsize=256)  # the search sizes some fifty plans
def _fitted(shape: _Shape, tuning: Tuning, rows: int) -> Tuning:
    """The tuning with the largest B2 that keeps within `rows`."""
    if tuning.b2:
        raise ValueError("rows sets b2, so give only one of them")

    def size(b2: int) -> int:
        try:
            return sum(stage.rows for stage in shape.stages(dataclasses.replace(tuning, b2=b2)))
        except ValueError:  # too few cells for the scheme
            return 0

    choices = range(1, _MOST_CELLS + 1)
    least = size(choices[bisect.bisect_right(choices, 0, hi=_MOST_CELLS - 1, key=size)])
    if rows < least:
        raise ValueError(f"rows must be at least {least:,} for these keys and scheme, got {rows:,}")
    return dataclasses.replace(tuning, b2=max(1, bisect.bisect_right(choices, rows, key=size)))


def _key_type(keys: object, scheme: Scheme) -> KeyNames:
    if not isinstance(keys, tuple | list):
        return choice("keys", keys, KEY_TYPES)
    integer("the number of parts in keys", len(keys), 1, _MOST_PARTS)
    parts = tuple(choice("each part of keys", part, KEY_TYPES) for part in keys)
    if not scheme.takes_tuples and not (is_packed(parts) and key_space(parts, None) <= 2**512):
        able = " or ".join(f"scheme='{s.name}'" for s in SCHEMES.values() if s.takes_tuples)
        narrow = [name for name, key_type in KEY_TYPES.items() if key_type.narrow]
        raise ValueError(
            f"the {scheme.name} scheme takes tuples only of up to 512 bits, with no text or bytes "
            f"and at least one part among {', '.join(narrow)}; use {able}"
        )
    return parts


def _key_bytes(key_bytes: object, keys: KeyNames, scheme: Scheme) -> int | None:
    strings = sum(part.is_string for part in parts_of(keys))
    if not strings:
        if key_bytes is not None:
            raise ValueError(f"key_bytes applies to text and bytes keys only, not to {keys} keys")
        return None
    size = integer("key_bytes", 32 if key_bytes is None else key_bytes, 1, 2**31)
    if strings > 1 and size * strings > scheme.most_key_bytes:
        raise ValueError(
            f"key_bytes must be at most {scheme.most_key_bytes // strings} for {strings} text or "
            f"bytes parts, got {size}"
        )
    if size > scheme.most_key_bytes:
        others = [
            f"from 1 to {other.most_key_bytes} with scheme='{other.name}'"
            for other in SCHEMES.values()
            if other.most_key_bytes > scheme.most_key_bytes
        ]
        raise ValueError(
            f"key_bytes must be at most {scheme.most_key_bytes}, got {size}; it goes "
            + " and ".join([f"from 1 to {scheme.most_key_bytes} in this scheme", *others])
        )
    return size


def _dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except (TypeError, ValueError, SyntaxError):  # NumPy parses some strings as Python
        name = dtype
    return choice("dtype", name, DTYPES)


def _too_many_rows(large: Plan) -> str:
    smaller = []
    for name in SCHEMES:
        with contextlib.suppress(ValueError):  # that scheme cannot take these arguments
            rows = resolve(**arguments(large) | {"scheme": name, "tuning": None}).rows
            if rows < large.rows and name != large.scheme:
                smaller.append(f"scheme='{name}' needs {rows:,}")
    advice = " and ".join(smaller) or "no other scheme is smaller"
    return f"This plan has {large.rows:,} rows for only n = {large.n:,} keys; {advice}."


def _callers_level() -> int:
    """The `stacklevel` of the first frame outside this package, as seen from `plan`."""
    package = str(Path(__file__).parents[1])
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level
