"""Queries by the rows' own times: a list or a sketch for each period, or a recent window."""

import contextlib
import dataclasses
import math
import warnings
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from pathlib import Path

from .._sketches import Sketch
from .._sketches.questions import joined, warn_if_mixed
from .aggregate.collectors import Collector, Sketching
from .aggregate.findings import Answer
from .aggregate.spool import Spool
from .aggregate.strays import Strays
from .answers import Show, finished, list_all
from .errors import InputError
from .feed import NAP
from .folder_locks import writing
from .history.tables import Span
from .inputs import Inputs
from .period_folder import Folder, digest_of
from .periods import Periods
from .rows import times
from .saved_inputs import Saved
from .summary import Cause, Summary, counted_rows

_PANES = 12
_LATE = 60 * 10**6  # how long a period of a pipe waits for rows, unless it is itself shorter


class Timeline(contextlib.closing[Spool]):
    """A query's rows and saved sketches, by period."""

    def __init__(
        self, inputs: Inputs, periods: Periods, window: int | None = None, sketching: bool = False
    ) -> None:
        self.inputs, self.periods = inputs, periods
        self._target, self._plan = inputs.plans(sketching)
        self._saved: dict[int, list[Saved]] = {}
        for each in inputs.saved:
            assert each.period
            if (start := periods.start(each.period[0])) != periods.start(each.period[1] - 1):
                raise ValueError(
                    f"{Path(each.path).parent}: its periods do not fit into --per {periods}"
                )
            self._saved.setdefault(start, []).append(each)
        self.spool = Spool(self._target, periods, window)
        super().__init__(self.spool)

    def starts(self) -> list[int]:
        """The starts of the periods that have rows, in order."""
        self.spool.flush()
        return sorted({*self.spool.rows, *self._saved})

    def forget(self, start: int) -> None:
        """Remove a period."""
        self.spool.forget(start)
        self._saved.pop(start, None)

    def _fill(self, collector: Collector, sides: Sequence[Sequence[int]]) -> int:
        count = 0
        for side, starts in enumerate(sides):
            for rows in (rows for start in starts for rows in self.spool.read(start)):
                collector.add(rows, side)
                count += len(rows.keys)
        return count

    def collected(self, sides: Sequence[Sequence[int]]) -> tuple[Collector, int]:
        """A collector with these periods on each side, and its number of rows."""
        saved = [
            dataclasses.replace(each, side=side)
            for side, starts in enumerate(sides)
            for start in starts
            for each in self._saved.get(start, ())
        ]
        collector = self.inputs.collector(self._target, self._plan, saved, len(sides))
        return collector, self._fill(collector, sides)

    def answer(self, collector: Collector, sides: Sequence[Sequence[int]]) -> Answer:
        """A collector's answer. The spool allows a second pass, even for a pipe."""
        found = finished(self.inputs, collector, lambda second: self._fill(second, sides) >= 0)
        return dataclasses.replace(found, rows=self.rows())

    def rows(self) -> Summary | None:
        """The account of the input so far."""
        return self.inputs.rows().less(self.spool.left_out) if self.inputs.jobs else None


def list_answers(inputs: Inputs, changes: bool, show: Show) -> None:
    """Show a query's answers: one for each period, or for a window, or for all the rows."""
    query = inputs.query
    if query.periods:
        _list_periods(inputs, query.periods, changes, show)
    elif query.window and query.spec.time:
        _list_window(inputs, show)
    else:
        list_all(inputs, show)


def _list_window(inputs: Inputs, show: Show) -> None:
    """Show the answer for the rows within --window of the latest time."""
    window = max(1, round((inputs.query.window or 0) * 10**6))
    timeline = Timeline(inputs, Periods(math.ceil(window / _PANES)), window)
    timeline.spool.strays = Strays(window, inputs.note)

    def tell(partial: bool, last: bool) -> None:
        sides = [timeline.starts()]
        collector, count = timeline.collected(sides)
        found = timeline.answer(collector, sides)
        assert found.rows
        rows = found.rows.less(Counter({Cause.BEFORE_WINDOW: found.rows.counted - count}))
        show(dataclasses.replace(found, rows=rows, partial=partial), last)

    with timeline:
        try:
            inputs.feed(timeline.spool, inputs.query.every, lambda: tell(True, False))
        except KeyboardInterrupt:
            if inputs.query.interactive:
                tell(True, True)
            raise
        timeline.spool.end()
        tell(False, True)


def _list_periods(inputs: Inputs, periods: Periods, changes: bool, show: Show) -> None:
    """Show each period's totals, or its `changes` from the one before, once it has closed."""
    timeline, query = Timeline(inputs, periods), inputs.query
    spool, done = timeline.spool, -math.inf  # periods that start before `done` have been shown
    late = min(_LATE, periods.length or _LATE) if query.late is None else round(query.late * 10**6)
    retracted: set[int] = set()  # periods that are known to have lost late rows
    live = query.interactive and len(inputs.jobs) == 1 and not inputs.repeatable
    if live:
        spool.strays = Strays(late + periods.longest, inputs.note)

    def late_rows(start: int) -> int:
        return spool.late[start] + (spool.late[periods.before(start)] if changes else 0)

    def retract() -> None:
        for start in sorted(spool.late.keys() - retracted):
            inputs.note(f"the period {times.written(start)} has lost late rows, so it is not exact")
            retracted.add(start)

    def tell(limit: float, partial: bool = False) -> None:
        nonlocal done
        retract()
        if not (starts := timeline.starts()):
            return
        # A change needs a period before it, and shows too in the first period without rows.
        later, kept = starts[done == -math.inf :], deque(starts)
        due = sorted({*later, *map(periods.after, starts[:-1])}) if changes else starts
        for start in (start for start in due if done <= start < limit):
            sides = [[periods.before(start)], [start]] if changes else [[start]]
            collector, _ = timeline.collected(sides)
            if query.normalize and not all(mass.size for mass in collector.masses):
                inputs.note(
                    f"{times.written(start)} or the period before it is empty, so it is not listed"
                )
            else:
                count = spool.rows[start] if inputs.jobs else None
                found = timeline.answer(collector, sides)
                found = dataclasses.replace(found, start=start, period_rows=count, partial=partial)
                found = dataclasses.replace(found, late_periods=tuple(sorted(retracted)))
                if inputs.views:
                    spans = [Span(begun, periods.after(begun)) for (begun,) in sides]
                    found = found.covering(inputs.coverages(spans))
                show(found.lacking(late_rows(start)) if late_rows(start) else found, False)
            done = start + 1
            while kept and kept[0] < start + (not changes):
                timeline.forget(kept.popleft())

    def tick() -> None:
        if spool.latest is not None:
            spool.closed = periods.start(spool.latest - late)
            tell(spool.closed)

    with timeline:
        try:
            inputs.feed(spool, NAP if live else None, tick)
        except KeyboardInterrupt:
            if query.interactive:
                tell(math.inf, partial=True)
            raise
        spool.end()
        tell(math.inf)
        if count := spool.dropped[Cause.LATE]:
            inputs.note(f"left out {counted_rows(count)} {Cause.LATE.value}")
        if done == -math.inf:
            inputs.note("there is only one period" if timeline.starts() else "no period has rows")


def _copied_periods(inputs: Inputs) -> set[str]:
    """A name for each period that comes from a folder. Raises if one is given twice."""
    names = [
        f"{times.written(each.period[0])} {each.origin or digest_of(each.path)}"
        for each in inputs.saved
        if each.period
    ]
    if len(set(names)) < len(names):
        raise ValueError("a folder is given twice, or with a copy of it, and would count twice")
    return set(names)


def keep_periods(inputs: Inputs, periods: Periods, folder: str, written: set[int]) -> None:
    """Add each period's sketch to a folder. `written` gets each start once that is on disk."""
    if inputs.views:
        raise ValueError(f"{next(iter(inputs.views))}: a history cannot be written to a folder")
    copied = _copied_periods(inputs)
    Path(folder).mkdir(exist_ok=True)
    digests = {
        digest_of(job.source.path): Path(job.source.path).name
        for job in inputs.jobs
        if job.source.repeatable
    }
    with writing(folder):
        existing = Folder(folder, periods)
        if example := existing.example():
            inputs.example = Saved.of_file(example)
            warn_if_mixed(joined(inputs.questions, inputs.example.header.questions))
        timeline = Timeline(inputs, periods, sketching=True)
    for name in (name for digest, name in digests.items() if digest in existing.inputs):
        warnings.warn(f"{name} is already in {folder}, so its rows will count twice", stacklevel=1)

    def sketches(starts: list[int]) -> Iterator[tuple[int, Sketch]]:
        for start in starts:
            collector, _ = timeline.collected([[start]])
            assert isinstance(collector, Sketching)
            yield start, collector.sketches[0]

    def commit(finished: dict[str, str] | None = None) -> None:
        if not ((starts := timeline.starts()) or finished is not None):
            return

        def on_written() -> None:
            for start in starts:
                timeline.forget(start)
            written.update(starts)
            copied.clear()

        with writing(folder):
            Folder(folder, periods).add(sketches(starts), finished or {}, set(copied), on_written)

    with timeline:
        try:
            inputs.feed(timeline.spool, inputs.query.every, commit)
        except (KeyboardInterrupt, InputError):
            if inputs.query.every:
                commit()
            raise
        commit(digests)
