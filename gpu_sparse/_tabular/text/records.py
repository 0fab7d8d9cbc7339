"""Text to records of cells, in each dialect. The native splitter takes the plain ones."""

import functools
import re
from typing import NamedTuple

from ..spec import WHITESPACE

_LINE = re.compile(r"([^\r\n]*)(?:\r\n|\r|\n|\Z)")
_LINE_END = re.compile(r"\r\n|\r|\n")
# A quoted cell of a log may hold \" or "". One that is not closed before a blank is just text.
_LOG_CELL = re.compile(r""""((?:[^"\\]|\\.|"")*+)"(?![^ \t])|([^ \t]+)""")
_ESCAPE = re.compile(r"""\\(["\\])|"(")""")


class Record(NamedTuple):
    """One row of a file."""

    cells: list[str]
    end: int  #: where the next begins
    lines: int = 1  #: how many it takes
    quoted: tuple[int, ...] = ()  #: the cells that were in quotes
    #: The cells that open a quote and do not close it properly. They are read as they stand.
    strays: tuple[int, ...] = ()
    unfinished: bool = False  #: whether such a quote is still open at the end of the text


def line_at(text: str, start: int) -> tuple[str, int]:
    """The line that begins at `start`, and where the next one does."""
    found = _LINE.match(text, start)
    assert found
    return found[1], found.end()


def unescaped(inside: str) -> str:
    """What stood between quotes, where a backslash or a second quote marks a quote."""
    return _ESCAPE.sub(r"\1\2", inside)


def is_blank(cells: list[str]) -> bool:
    """Whether there is nothing in any cell."""
    return not "".join(cells).strip()


@functools.cache
def _patterns(delimiter: str) -> list[re.Pattern[str]]:
    mark, spaces = re.escape(delimiter), "" if delimiter == " " else " *"
    inside, close = rf'{spaces}"((?:[^"]++|"")*+)', rf'"{spaces}(?={mark}|[\r\n]|\Z)'
    backslashed = rf'{spaces}"((?:[^"\\\r\n]++|\\.)*+){close}'  # as Spark writes it
    return list(map(re.compile, [inside + close, backslashed, rf"{inside}\Z", rf"[^{mark}\r\n]*"]))


def record_at(text: str, start: int, delimiter: str | None, quoting: bool) -> Record:
    """The record that begins at `start`. With no delimiter, a line is one cell."""
    line, end = line_at(text, start)
    if delimiter is None:
        return Record([line], end)
    if delimiter == WHITESPACE:
        if not quoting or '"' not in line:
            return Record(re.findall(r"[^ \t]+", line), end)
        pieces = _LOG_CELL.findall(line)
        return Record(
            [bare or unescaped(inside) for inside, bare in pieces],
            end,
            quoted=tuple(i for i, (_, bare) in enumerate(pieces) if not bare),
            strays=tuple(i for i, (_, bare) in enumerate(pieces) if bare.startswith('"')),
        )
    if not quoting or '"' not in line:
        return Record(line.split(delimiter), end)

    (closed, backslashed, still_open, bare), at = _patterns(delimiter), start
    cells: list[str] = []
    quoted, strays, unfinished = [], [], False
    while True:
        if found := closed.match(text, at):
            quoted.append(len(cells))
            cells.append(found[1].replace('""', '"'))
        elif delimiter != "\t" and (found := backslashed.match(text, at)):
            quoted.append(len(cells))
            cells.append(unescaped(found[1]))
        else:
            found = bare.match(text, at)
            assert found
            if found[0].lstrip(" ").startswith('"'):
                strays.append(len(cells))
                unfinished |= bool(still_open.match(text, at))
            cells.append(found[0])
        at = found.end() + 1
        if not text.startswith(delimiter, found.end()):
            lines = 1 + len(_LINE_END.findall(text, start, found.end()))
            return Record(
                cells,
                line_at(text, found.end())[1],
                lines,
                tuple(quoted),
                tuple(strays),
                unfinished,
            )


def quotes_are_text(text: str, start: int, record: Record, delimiter: str, width: int) -> bool:
    """Whether a record makes sense only if its quotes are ordinary characters.

    Lines that each have the full number of cells are rows, and not the inside of one quoted cell.
    """
    if not (record.strays or record.lines > 1 or len(record.cells) != width) or width < 2:
        return False
    lines = [line for line in _LINE_END.split(text[start : record.end]) if line]
    return bool(record.strays or record.quoted) and all(
        line.count(delimiter) == width - 1 for line in lines
    )
