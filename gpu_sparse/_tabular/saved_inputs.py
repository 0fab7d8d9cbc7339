"""Saved sketches, folders of periods and histories, as the inputs of a query."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

from .._base.messages import Text
from .._sketches import Sketch, TopK, load
from .._sketches.questions import Question
from .._sketches.saved import MAGIC, Header, header_in
from .column_names import loose
from .history.tables import Span, Tables
from .history.view import Piece, View
from .period_folder import Folder
from .periods import Periods
from .rows import times
from .spec import Spec


@dataclasses.dataclass(frozen=True)
class Saved:
    """A saved sketch, or some of a history's periods, among the inputs."""

    path: str
    header: Header
    load: Callable[[str], Sketch | TopK]  #: onto a device
    side: int = 0
    period: Span | None = None  #: if it is one of a folder's, or of a history's with --per
    origin: str | None = None  #: that folder's `identity`, if it has one

    @classmethod
    def of_file(cls, path: str, side: int = 0) -> "Saved":
        """A saved sketch."""
        return cls(path, header_in(path), functools.partial(load, path), side)

    def add_to(self, total: Sketch | TopK, device: str) -> None:
        """Add it to `total`, naming the file if it does not fit."""
        part = self.load(device)
        try:
            total += part
        except TypeError:
            raise ValueError(f"{self.path}: a TopK and a Sketch cannot be combined") from None
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{self.path}: {error}") from None


def is_sketch(path: str) -> bool:
    """Whether a file begins or is named as a saved sketch."""
    if path == "-" or not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC or path.endswith(".gsk")


def question_of(spec: Spec) -> Question:
    """What the flags ask, whatever the order of weights and filters or the case of names."""
    return Question.of(
        key=map(loose, spec.key),
        weight=sorted(map(loose, spec.weight)),
        where=sorted({str(each._replace(column=loose(each.column))) for each in spec.where}),
        prefix=[",".join(map(str, spec.prefix))] if spec.prefix else [],
    )


def periods_of_folder(folder: Folder, spec: Spec, side: int) -> list[Saved]:
    """A folder's periods within the range."""
    return [
        dataclasses.replace(
            Saved.of_file(path, side),
            period=Span(start, folder.periods.after(start)),
            origin=folder.identity,
        )
        for start, path in folder.between(spec.since, spec.until).items()
    ]


def open_view(path: str, device: str, stack: contextlib.ExitStack) -> View:
    """A history as it is now, until the stack is closed."""
    tables = Tables(path, None, device)
    stack.callback(tables.connection.close)
    stack.enter_context(tables.connection.transaction())
    return View(tables)


def latest_end(views: list[View], note: Callable[[Text], object]) -> int:
    """What --last counts back from. It notes any rows that are later still."""
    ends = [end for view in views if (end := view.latest_end()) is not None]
    if not ends:
        path = views[0].tables.path
        raise ValueError(f"{path}: no period has rows yet, or only periods in the future")
    for view in views:
        extent = view.tables.extent()
        if extent and extent.end > max(ends):
            note(
                f"{view.tables.path}: the range ends at {times.written(max(ends))}; the rows after "
                f"that, up to {times.written(extent.end)}, are in the future or few and far ahead"
            )
    return max(ends)


def template_of(view: View) -> Saved:
    """A history's empty `TopK`."""
    return Saved(view.tables.path, view.tables.header, lambda _: view.tables.template.copy())


def periods_of_history(view: View, spec: Spec, side: int, per: Periods | None) -> list[Saved]:
    """A history's range: whole, or by period."""
    blank = dataclasses.replace(template_of(view), side=side)

    def part(pieces: list[Piece], period: Span | None) -> Saved:
        return dataclasses.replace(blank, load=lambda _: view.total(pieces), period=period)

    if per is None:
        return [part(view.pieces(spec.since, spec.until), None)]
    groups = view.by_period(spec.since, spec.until, per)
    return [part(pieces, Span(start, per.after(start))) for start, pieces in groups.items()]
