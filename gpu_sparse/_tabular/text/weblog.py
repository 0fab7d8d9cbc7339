"""Web servers' common and combined logs. `cuda_kernels/cpu/tabular/weblog.h` takes plain lines."""

import re

from ..._base.checks import show

NAMED = ("client", "user", "time", "method", "path", "query", "status", "bytes", "referer", "agent")
_MOST_CELLS = 64
#: The numbers are those of an ordinary line's cells, when it is split at blanks.
NAMES = [*NAMED, "host", *map(str, range(1, _MOST_CELLS + 1))]

_QUOTED = r'"((?:[^"\\]|\\.)*+)"'
_TIME = r"\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d(?:\.\d+)? [-+]\d{4}|\d{4}-\d\d-\d\d[T ]\d\d:[^]]{2,40}"
_BARE = r'(?: [^" ]++)*+'  # fields that were added without quotes
_LINE = re.compile(
    r"(?:([^ ,]+) )??([^ ,]+)(?:, ?[^ ,]+)* (?:([^ ]+) ([^ ]+)|- (?!- )(.+?)) "
    rf"\[({_TIME})\] {_QUOTED} (\d{{3}}|-) (\d+|-)"
    rf"({_BARE} {_QUOTED}{_BARE} {_QUOTED}(?: .*)?| (?!\").*)?\s*",
    re.ASCII,
)
_CELL = re.compile(rf"{_QUOTED}|(\S+)")
_ESCAPE = re.compile(r'\\(["\\])|\\x(22|5[cC])')
_NUMBERS = ("1", "3", "4", "6", "6", "6", "7", "8", "9", "10")


def _unescaped(inside: str) -> str:
    """Quotes and backslashes, which Apache marks with a backslash and nginx writes in hex."""
    return _ESCAPE.sub(lambda found: found[1] or chr(int(found[2], 16)), inside)


def cells_of(line: str) -> list[str] | None:
    """A line's cells for `NAMES`, if it is a line of a web log."""
    if not (found := _LINE.fullmatch(line)):
        return None
    host, client, identity, plain, spaced, time, request, status, size, rest = found.groups("")[:10]
    request, referer, agent = map(_unescaped, (request, *found.groups("")[10:]))
    method, blank, target = request.partition(" ")
    before, version, _ = target.rpartition(" HTTP/")
    path, _, query = (before if version else target).partition("?")
    method, path = (method, path) if blank and method and path else ("-", "-")
    user, sent = plain or spaced, "0" if size == "-" else size
    named = [client, user, time, method, path, query, status, sent, referer, agent, host]
    numbered = [*[host] * bool(host), client, identity or "-", user, *f"[{time}]".split()]
    numbered += [request, status, size]
    numbered += [bare or _unescaped(quoted) for quoted, bare in _CELL.findall(rest)]
    return [*named, *numbered, *[""] * (_MOST_CELLS - len(numbered))]


def first_row(lines: list[str]) -> list[str] | None:
    """The cells of the first row, if at least half of these lines are a web log's."""
    rows = list(filter(None, map(cells_of, lines)))
    return rows[0] if rows and 2 * len(rows) >= len(lines) else None


def describe(cells: list[str]) -> str:
    """A row with each column's number and name. Column 6 holds three of the named ones."""
    labels = (f"{number} {name}" for number, name in zip(_NUMBERS, NAMED, strict=True))
    return ", ".join(f"{label} = {show(cell)}" for label, cell in zip(labels, cells, strict=False))
