"""The planner: checks a sketch's arguments and derives its sizes."""

import numbers
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import choice, integer, show
from .._keys import KEY_TYPES, key_space
from . import sizing
from .model import Plan, arguments
from .stage import Stage, Tuning

__all__ = ["DTYPES", "SCHEMES", "Plan", "Stage", "Tuning", "arguments", "plan", "resolve"]

SCHEMES = tuple(sizing.SCHEMES)
DTYPES = ("float64", "float32", "int64")
LAYOUTS = 1
_DEFAULT_N = 2**64


def plan(
    k: int,
    n: int = _DEFAULT_N,
    eps: float = 0.5,
    keys: str = "index",
    key_bytes: int | None = None,
    scheme: str = "expander",
    seed: int = 0,
    dtype: Any = "float64",
    *,
    layout: int = 1,
    tuning: Tuning | None = None,
) -> Plan:
    """The plan of `Sketch` with the same arguments, without allocating it.

    Warns if the plan has more rows than there are keys.
    """
    result = resolve(
        k=k,
        n=n,
        eps=eps,
        keys=keys,
        key_bytes=key_bytes,
        scheme=scheme,
        seed=seed,
        dtype=dtype,
        layout=layout,
        tuning=tuning,
    )
    if result.rows > result.n:
        warnings.warn(_too_many_rows(result), stacklevel=_callers_level())
    return result


def resolve(**given: Any) -> Plan:
    """`plan` without its defaults and its warning."""
    k = integer("k", given["k"], 1, 2**31)
    scheme = choice("scheme", given["scheme"], SCHEMES)
    keys = choice("keys", given["keys"], KEY_TYPES)
    key_bytes = _key_bytes(given["key_bytes"], keys, scheme)
    n = given["n"]
    if keys == "index":
        n = integer("n", n, 1, 2**512)
    elif n in (_DEFAULT_N, key_space(keys, key_bytes)):
        n = key_space(keys, key_bytes)
    else:
        raise ValueError(f"n applies to keys='index' only; {keys} keys have their own key space")
    eps = given["eps"]
    if isinstance(eps, bool) or not isinstance(eps, numbers.Real):
        raise TypeError(f"eps must be a number, got {show(eps)}")
    if not 0.02 <= float(eps) <= 1:
        raise ValueError(f"eps must be from 0.02 to 1, got {show(eps)}")
    tuning = Tuning() if given["tuning"] is None else given["tuning"]
    if not isinstance(tuning, Tuning):
        raise TypeError(f"tuning must be a gpu_sparse.Tuning, got {show(tuning)}")
    return Plan(
        k=k,
        n=n,
        eps=float(eps),
        keys=keys,
        key_bytes=key_bytes,
        scheme=scheme,
        seed=integer("seed", given["seed"], 0, 2**64 - 1),
        dtype=_dtype(given["dtype"]),
        layout=integer("layout", given["layout"], 1, LAYOUTS),
        tuning=tuning,
        stages=sizing.stages(scheme, k, n, float(eps), tuning),
    )


def _key_bytes(key_bytes: object, keys: str, scheme: str) -> int | None:
    if keys not in ("text", "bytes"):
        if key_bytes is not None:
            raise ValueError(f"key_bytes applies to text and bytes keys only, not to {keys} keys")
        return None
    size = integer("key_bytes", 32 if key_bytes is None else key_bytes, 1, 256)
    if size > 64 and scheme != "compact":
        raise ValueError(f"key_bytes must be at most 64 (256 with scheme='compact'), got {size}")
    return size


def _dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except (TypeError, ValueError, SyntaxError):  # NumPy parses some strings as Python
        name = dtype
    return choice("dtype", name, DTYPES)


def _too_many_rows(large: Plan) -> str:
    smaller = []
    for scheme in ("compact", "scan") if large.n <= sizing.MAX_SCAN else ("compact",):
        rows = resolve(**arguments(large) | {"scheme": scheme, "tuning": None}).rows
        if rows < large.rows:
            smaller.append(f"scheme='{scheme}' needs {rows:,}")
    advice = " and ".join(smaller) or "no other scheme is smaller"
    return f"This plan has {large.rows:,} rows for only n = {large.n:,} keys; {advice}."


def _callers_level() -> int:
    """The `stacklevel` of the first frame outside this package, as seen from `plan`."""
    import inspect

    package = str(Path(__file__).parents[1])
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level
