"""Web servers' common and combined logs. `cuda_kernels/cpu/tabular/weblog.h` takes plain lines."""

import re

from ..._base.checks import show
from .records import unescaped

NAMED = ("client", "user", "time", "method", "path", "query", "status", "bytes", "referer", "agent")
#: The numbers are those of an ordinary line's cells, when it is split at blanks.
NAMES = [*NAMED, *map(str, range(1, 11))]

_QUOTED = r'"((?:[^"\\]|\\.)*+)"'
_LINE = re.compile(
    r"([^ ,]+)(?:, ?[^ ,]+)* (?:([^ ]+) ([^ ]+)|- (?!- )(.+?)) "
    r"\[(\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d [-+]\d{4})\] "
    rf"{_QUOTED} (\d{{3}}|-) (\d+|-)(?: {_QUOTED} {_QUOTED}(?: .*)?| (?!\").*)?\s*",
    re.ASCII,
)
_NUMBERS = ("1", "3", "4", "6", "6", "6", "7", "8", "9", "10")


def cells_of(line: str) -> list[str] | None:
    """A line's cells for `NAMES`, if it is a line of a web log."""
    if not (found := _LINE.fullmatch(line)):
        return None
    client, identity, plain, spaced, time, request, status, size, referer, agent = found.groups("")
    request, referer, agent = map(unescaped, (request, referer, agent))
    method, blank, target = request.partition(" ")
    before, version, _ = target.rpartition(" HTTP/")
    path, _, query = (before if version else target).partition("?")
    method, path = (method, path) if blank and method and path else ("-", "-")
    user, sent = plain or spaced, "0" if size == "-" else size
    named = [client, user, time, method, path, query, status, sent, referer, agent]
    parts = f"[{time}]".split()
    return [*named, client, identity or "-", user, *parts, request, status, size, referer, agent]


def first_row(lines: list[str]) -> list[str] | None:
    """The cells of the first row, if at least half of these lines are a web log's."""
    rows = list(filter(None, map(cells_of, lines)))
    return rows[0] if rows and 2 * len(rows) >= len(lines) else None


def describe(cells: list[str]) -> str:
    """A row with each column's number and name. Column 6 holds three of the named ones."""
    labels = (f"{number} {name}" for number, name in zip(_NUMBERS, NAMED, strict=True))
    return ", ".join(f"{label} = {show(cell)}" for label, cell in zip(labels, cells, strict=False))
