"""A query's inputs: which kind each is, whether the flags suit them, and their reading."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._base.messages import Text, option
from .._core.plan import Plan
from .._sketches.questions import Question, joined, warn_if_mixed
from .aggregate.collectors import Collector, Sink, Sketching
from .aggregate.counting import Counting
from .aggregate.grouping import Grouping
from .cluster import feed_on_cluster
from .errors import MIXED_ZONES, InputError, OptionError
from .feed import Job, feed_here
from .folder_locks import reading
from .formats.folders import expanded, files_in
from .history.connection import is_history
from .history.series import within
from .history.tables import Span
from .history.view import Coverage, View
from .period_folder import Folder, is_period_folder
from .query import Query
from .ranges import lagged, timed
from .rows.convert import Target
from .rows.filters import check_filters
from .saved_inputs import (
    Saved,
    is_sketch,
    latest_end,
    open_view,
    periods_of_folder,
    periods_of_history,
    question_of,
    template_of,
)
from .sizing import empty_sketch, plans_for
from .source import Source
from .spec import Spec, mixed_addresses
from .summary import Summary

_TYPED = ("zoned", "timestamp", "date", "decimal", "boolean")  # the first found sets the form


class Inputs(contextlib.ExitStack):
    """A query's files or frames, in sides. All are read alike: by a saved plan, or the flags.

    Folders of sketches and histories stay as they are until it is closed.
    """

    def __init__(
        self, query: Query, sides: Sequence[Sequence[Any]], note: Callable[[Text], object]
    ) -> None:
        super().__init__()
        self.query, self.note, self.sides = query, note, len(sides)
        self.saved: list[Saved] = []
        self.example: Saved | None = None  #: a saved sketch whose plan all must have
        self.jobs: list[Job] = []  #: of the first pass
        #: What the data files are asked, and what the saved sketches measured.
        self.questions: tuple[Question, ...] = ()
        self.views: dict[str, View] = {}  #: of the histories, by their paths
        self._asked = question_of(query.spec)
        self._given = [
            (each, side)
            for side, items in enumerate(sides)
            for item in items
            for each in (expanded(item) if isinstance(item, str) else [item])
        ]
        self.names = [getattr(items[0], "name", items[0]) for items in sides]

    def __enter__(self) -> "Inputs":
        paths = [item for item, _ in self._given if isinstance(item, str)]
        if paths.count("-") > 1:
            raise ValueError("standard input can be read only once")
        with contextlib.ExitStack() as undo:
            for path in filter(is_history, dict.fromkeys(paths)):
                self.views[path] = open_view(path, self.query.device, undo)
            zones = [view.tiers[0].periods.zone for view in self.views.values()]
            self.query = timed(self.query, next(iter(zones), None), self._latest_end)
            for path in paths:
                if path != "-":
                    Path(path).stat()  # a missing file is reported before any other is read
            check_filters(self.query.spec)
            for item, side in self._given:
                self._take(item, side, undo)
            self._check()
            self._check_groups()
            self._check_questions()
            self.push(undo.pop_all())
        self._align_key_kinds()
        return self

    def _view_of(self, item: object) -> View | None:
        return self.views.get(item) if isinstance(item, str) else None

    def _latest_end(self) -> int:
        if others := [item for item, _ in self._given if not self._view_of(item)]:
            if isinstance(others[0], str) and others[0] != "-":
                Path(others[0]).stat()
            problem = " counts back from a history's latest period; for rows, see "
            raise OptionError(option("last") + problem + option("window"))
        return latest_end(list(self.views.values()), self.note)

    def _spec_of(self, side: int) -> Spec:
        """How a side is read. With a lag, the first has an earlier range."""
        spec, lag = self.query.spec, self.query.timing.lag
        return lagged(spec, lag) if lag is not None and side == 0 else spec

    def _take(self, item: Any, side: int, stack: contextlib.ExitStack) -> None:
        spec = self._spec_of(side)
        if not isinstance(item, str):
            self.jobs.append(Job(item.read_with(spec), side))
        elif view := self._view_of(item):
            self.example = self.example or template_of(view)
            self.saved += periods_of_history(view, spec, side, self.query.periods)
        elif is_period_folder(item):
            stack.enter_context(reading(item))
            folder = Folder(item)
            if not (example := folder.example()):
                raise ValueError(f"{item}: this folder has no periods yet")
            self.example = self.example or Saved.of_file(example)
            self.saved += periods_of_folder(folder, spec, side)
        elif is_sketch(item):
            if self.query.periods or (spec.since, spec.until) != (None, None):
                raise ValueError(f"{item}: a single sketch has no times; record keeps a history")
            self.saved.append(Saved.of_file(item, side))
            self.example = self.example or self.saved[-1]
        else:
            alone = len(self._given) == 1 and not Path(item).is_dir()
            self.jobs += [Job(Source(file, spec, alone), side) for file in files_in(item)]

    def coverages(self, periods: Sequence[Span] = ()) -> list[list[Coverage]]:
        """For each side that is only histories, how much each has of its range, or of a period."""
        found = []
        for number in range(len(periods) or self.sides):
            side = 0 if periods else number
            views = [self._view_of(item) for item, own in self._given if own == side]
            spec = self._spec_of(side)
            since, until = spec.since, spec.until
            if periods:
                since, until = within(periods[number], since, until)
            if all(views):
                found.append([view.coverage(since, until) for view in views if view])
        return found

    def _check_groups(self) -> None:
        """Refuse what cannot give a list for each group."""
        query = self.query
        if not query.spec.groups:
            return
        if self.example:
            problem = f" needs rows, and {self.example.path} has only the totals of keys"
            raise OptionError(option("by") + problem)
        clashes = {
            "scheme": "scheme" in query.sizing,
            "window": query.window,
            "every": query.every,
            "normalize": query.normalize,
            "scheduler": query.scheduler,
            "dense": query.spec.dense,
        }
        for name in (name for name, is_given in clashes.items() if is_given):
            raise OptionError(option("by") + " does not go with " + option(name))

    def _check(self) -> None:
        """Refuse flags that these inputs would leave without effect."""
        query, spec = self.query, self.query.spec
        ranged = (spec.since, spec.until) != (None, None)
        if self.jobs and not spec.time and (query.periods or ranged):
            ranges = option("per") + ", " + option("since") + " and " + option("until")
            raise OptionError(
                ranges + " need " + option("time") + ", the column of the rows' times"
            )
        if self.example and not self.jobs and (spec.where or spec.prefix):
            raise OptionError(
                option("where")
                + " and "
                + option("prefix")
                + " act on rows, and a saved sketch has none"
            )
        if query.top_k and self.example and not self.example.header.ledger:
            raise ValueError(f"{self.example.path}: this is a Sketch, which cannot become a TopK")
        if query.window and self.example:
            problem = " follows rows as they arrive, and a saved sketch has none; a history takes "
            raise OptionError(option("window") + problem + option("last"))
        if query.window and not spec.time and any(job.source.repeatable for job in self.jobs):
            needed = option("window") + " on a file needs " + option("time")
            raise OptionError(needed + "; without it, rows go by their arrival")
        if query.normalize and (self.example or query.sizing.get("dtype") == "int64"):
            raise ValueError(
                "--normalize needs data files, whose totals are known, and a float dtype"
            )

    def _check_questions(self) -> None:
        """Refuse to pass a saved sketch off as the answer to another question."""
        asked = self._asked
        for each in self.saved:
            path, recorded = each.path, each.header.questions
            for own in () if self.jobs else recorded:
                if asked.key not in ((), own.key) or asked.weight not in ((), own.weight):
                    flags = option("key") + " and " + option("weight")
                    raise OptionError(
                        f"{path}: it measured {own}, which " + flags + " cannot change"
                    )
            self.questions = joined(self.questions, recorded)
        self.questions = joined(self.questions, [asked] * bool(self.jobs))
        warn_if_mixed(self.questions)

    @property
    def has_unrecorded_side(self) -> bool:
        """Whether a side is only folders, with no period in the range."""
        fed = {each.side for each in self.saved} | {job.side for job in self.jobs}
        return bool(self.example) and len(fed) < self.sides

    def _align_key_kinds(self) -> None:
        """Where inputs give a key column different types, have them all write it one way."""
        found = [job.source.kinds() for job in self.jobs] if len(self.jobs) > 1 else []
        columns = [
            {kinds[i] if kinds else "text" for kinds in found}
            for i in range(len(self.query.spec.key))
        ]
        kinds = tuple(
            next((k for k in _TYPED if k in each and len(each) > 1), "") for each in columns
        )
        if any(kinds):
            for job in self.jobs:
                job.source = dataclasses.replace(
                    job.source, spec=dataclasses.replace(job.source.spec, kinds=kinds)
                )

    def plans(self, sketching: bool = False) -> tuple[Target, Plan]:
        """The keys that rows become, and the plan of the sketch for them or their overflow."""
        return plans_for(self.query, self.example, sketching)

    def collector(
        self, target: Target, chosen: Plan, saved: Sequence[Saved], sides: int
    ) -> Collector:
        """A collector that starts with these saved sketches in it."""
        query = self.query
        if query.spec.groups:
            return Grouping(target, chosen, sides, query.memory, self._has_integer_keys)
        if target.as_bytes:
            return Counting(target, chosen, query.device, sides, query.memory)
        collector = Sketching(target, empty_sketch(query, self.example, chosen), sides)
        for side in {job.side for job in self.jobs}:
            collector.sketches[side]._questions = (self._asked,)
        for each in saved:
            each.add_to(collector.sketches[each.side], query.device)
        return collector

    def _has_integer_keys(self) -> bool:
        kinds = {kind for number, kind in self.rows().kinds if number == 0}
        is_text = self.query.sizing.get("keys", "text") == "text"
        return kinds == {"integer"} and is_text and len(self.query.spec.own_key) == 1

    @property
    def repeatable(self) -> bool:
        """Whether all the rows can be read again."""
        return all(job.source.repeatable for job in self.jobs)

    def identities(self) -> list[object]:
        """Something that changes when a file does."""
        return [job.source.identity() for job in self.jobs if job.source.repeatable]

    def feed(
        self, sink: Sink, every: float | None = None, tick: Callable[[], object] = int
    ) -> None:
        """The first pass. It says how the files were read, and refuses what cannot be trusted."""
        try:
            self._feed(sink, self.jobs, every, tick)
        except KeyboardInterrupt:
            self._report()
            raise
        for side in range(self.sides):
            jobs = [job for job in self.jobs if job.side == side]
            if (total := _sum(jobs)).unreadable:
                name = next(job.source.name for job in jobs if job.summary.unreadable)
                raise InputError(f"{name}: " + total.why_unreadable())
        for column in range(len(self.query.spec.key)):
            if {(column, True), (column, False)} <= self.rows().prefixed:
                raise InputError(mixed_addresses(self.query.spec, column))
            kinds = {kind for number, kind in self.rows().kinds if number == column}
            if {"zoned", "timestamp"} <= kinds:
                raise InputError(MIXED_ZONES)
            normalized = any(
                job.source.spec.kinds[column:][:1] not in ((), ("",)) for job in self.jobs
            )
            if len(kinds) > 1 and kinds & {"zoned", "timestamp"} and not normalized:
                raise InputError(
                    "some keys are timestamps in a pipe or an archive, and others are not; "
                    "give that input as a plain file"
                )
        self._report()

    def feed_again(self, sink: Sink) -> Summary:
        """A second pass, which says nothing."""
        jobs = [Job(job.source, job.side) for job in self.jobs]
        self._feed(sink, jobs, None, int)
        return _sum(jobs)

    def _feed(
        self, sink: Sink, jobs: list[Job], every: float | None, tick: Callable[[], object]
    ) -> None:
        if jobs and self.query.scheduler:
            feed_on_cluster(sink, jobs, self.query.scheduler)
        else:
            feed_here(sink, jobs, every, tick, self.query.interactive)

    def _report(self) -> None:
        for job in self.jobs:
            left_out = ["left out " + cause for cause in job.summary.causes(faults=True)]
            for text in [*job.summary.notes, *left_out]:
                self.note(f"{job.source.name}: " + text)

    def rows(self) -> Summary:
        """The account of the first pass so far."""
        return _sum(self.jobs)


def _sum(jobs: list[Job]) -> Summary:
    total = Summary()
    for job in jobs:
        total.include(job.summary)
    return total
