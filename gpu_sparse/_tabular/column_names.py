"""Finding the wanted columns among those that a file or a frame has."""

from collections.abc import Sequence

from .._base.checks import show
from .._base.messages import option
from .errors import InputError
from .spec import Spec

_SHOWN = 30  # columns in a message


def loose(name: str) -> str:
    """A column's name, apart from case and spaces."""
    return " ".join(name.removeprefix("\ufeff").split()).casefold()


def match_column(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns with this name: exactly, or else apart from case and spaces."""
    exact = [i for i, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if loose(name) == loose(wanted)]


def describe_row(names: Sequence[str], cells: Sequence[object]) -> str:
    """A row with each column's number and name, for a message."""
    labels = [f"{i} {name}" if name != str(i) else name for i, name in enumerate(names[:_SHOWN], 1)]
    return ", ".join(f"{label} = {show(cell)}" for label, cell in zip(labels, cells, strict=False))


def find_columns(spec: Spec, names: Sequence[str], place: str = "", first: str = "") -> list[int]:
    """The position of each of `spec.columns` among `names`. An error shows the `first` row."""
    known = ", ".join(map(show, names[:_SHOWN]))
    if len(names) > _SHOWN:
        known += ", ..."
    if first:
        known += f"; the first row has {first}"
    if not spec.key:
        question = f"{place}say which column holds the keys with " + option("key")
        raise InputError(question + f"; there are {known}")
    positions = []
    for wanted in spec.columns:
        found = match_column(wanted, names)
        if not found:
            raise InputError(f"{place}there is no column {show(wanted)}; there are {known}")
        if len(found) > 1:
            raise InputError(f"{place}{len(found)} columns are named {show(wanted)}")
        positions += found
    return positions


def numbered(count: int) -> list[str]:
    """The names of columns that have none."""
    return [str(i + 1) for i in range(count)]
