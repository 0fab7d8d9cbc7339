"""From a query's files and flags to plans and collectors."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._base import extension
from .._base.checks import show
from .._base.messages import Text, option
from .._columns.keys import is_packed, parts_of
from .._core.plan import Plan
from .._schemes import SCHEMES
from .._schemes.planner import plan
from .._sketches import Sketch, TopK, load
from .._sketches.questions import Question, joined, warn_if_mixed
from .._sketches.saved import MAGIC, header_in
from .aggregate.collectors import Collector, Sink, Sketching
from .aggregate.counting import Counting
from .cluster import feed_on_cluster
from .column_names import loose
from .errors import MIXED_ZONES, InputError, OptionError
from .feed import Job, feed_here
from .folder_locks import reading
from .formats.folders import files_in
from .period_folder import Folder, is_history
from .query import CAPACITY, Query, plan_arguments
from .rows.convert import Target
from .rows.filters import check_filters
from .source import Source
from .spec import Spec, mixed_addresses
from .summary import Summary

_SPILL: dict[str, Any] = {"scheme": "lean", "keys": "bytes", "n": 2**64}
_SPILL_KEY_BYTES = 32
_SPILL_SHARE = 2**16  # bytes of the budget for each key of the capacity, which then takes a sixth
_TYPED = ("zoned", "timestamp", "date", "decimal", "boolean")  # the first found sets the form


def _is_sketch(path: str) -> bool:
    if path == "-" or not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC or path.endswith(".gsk")


def add_sketch(total: Sketch | TopK, path: str, device: str) -> None:
    """Add a saved sketch to `total`, naming the file if it does not fit."""
    part = load(path, device)
    try:
        total += part
    except TypeError:
        raise ValueError(f"{path}: a TopK and a Sketch cannot be combined") from None
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path}: {error}") from None


@dataclasses.dataclass(frozen=True)
class Saved:
    """A saved sketch among the inputs."""

    path: str
    side: int
    period: tuple[int, int] | None = None  #: its start and end, if it is a folder's
    origin: str | None = None  #: that folder's `identity`, if it has one


def _question_of(spec: Spec) -> Question:
    """What the flags ask, whatever the order of weights and filters or the case of names."""
    return Question.of(
        key=map(loose, spec.key),
        weight=sorted(map(loose, spec.weight)),
        where=sorted({str(each._replace(column=loose(each.column))) for each in spec.where}),
        prefix=[",".join(map(str, spec.prefix))] if spec.prefix else [],
    )


class Inputs(contextlib.ExitStack):
    """A query's files or frames, in sides. All are read alike: by a saved plan, or the flags.

    Folders of sketches stay as they are until it is closed.
    """

    def __init__(
        self, query: Query, sides: Sequence[Sequence[Any]], note: Callable[[Text], object]
    ) -> None:
        super().__init__()
        self.query, self.note, self.sides = query, note, len(sides)
        self.saved: list[Saved] = []
        self.example: str | None = None  #: a saved sketch whose plan all must have
        self.jobs: list[Job] = []  #: of the first pass
        #: What the data files are asked, and what the saved sketches measured.
        self.questions: tuple[Question, ...] = ()
        self._asked = _question_of(query.spec)
        self._given = [(item, side) for side, items in enumerate(sides) for item in items]
        self.names = [getattr(items[0], "name", items[0]) for items in sides]

    def __enter__(self) -> "Inputs":
        paths, spec = [item for item, _ in self._given if isinstance(item, str)], self.query.spec
        if paths.count("-") > 1:
            raise ValueError("standard input can be read only once")
        for path in paths:
            if path != "-":
                Path(path).stat()  # a missing file is reported before any other is read
        check_filters(spec)
        with contextlib.ExitStack() as undo:
            for item, side in self._given:
                self._take(item, side, undo)
            self._check()
            self._check_questions()
            self.push(undo.pop_all())
        self._align_key_kinds()
        return self

    def _take(self, item: Any, side: int, stack: contextlib.ExitStack) -> None:
        spec = self.query.spec
        if not isinstance(item, str):
            self.jobs.append(Job(item, side))
        elif is_history(item):
            stack.enter_context(reading(item))
            history = Folder(item)
            if not history.files:
                raise ValueError(f"{item}: this folder has no periods yet")
            self.example = self.example or history.example()
            for start, path in history.between(spec.since, spec.until).items():
                period = start, history.periods.after(start)
                self.saved.append(Saved(path, side, period, history.identity))
        elif _is_sketch(item):
            if self.query.periods or (spec.since, spec.until) != (None, None):
                raise ValueError(f"{item}: a single sketch has no times; see sketch --per")
            self.example = self.example or item
            self.saved.append(Saved(item, side))
        else:
            alone = len(self._given) == 1 and not Path(item).is_dir()
            self.jobs += [Job(Source(file, spec, alone), side) for file in files_in(item)]

    def _check(self) -> None:
        """Refuse flags that these inputs would leave without effect."""
        query, spec = self.query, self.query.spec
        ranged = (spec.since, spec.until) != (None, None)
        if self.jobs and not spec.time and (query.periods or ranged):
            raise ValueError(
                "--per, --since and --until need --time, the column of the rows' times"
            )
        if self.example and not self.jobs and (spec.where or spec.prefix):
            raise OptionError(
                option("where")
                + " and "
                + option("prefix")
                + " act on rows, and a saved sketch has none"
            )
        if query.top_k and self.example and not header_in(self.example).ledger:
            raise ValueError(f"{self.example}: this is a Sketch, which cannot become a TopK")
        if query.window and self.example:
            raise ValueError("--window follows rows as they arrive, and a saved sketch has none")
        if query.window and not spec.time and any(job.source.repeatable for job in self.jobs):
            raise ValueError(
                "--window on a file needs --time; without it, rows go by their arrival"
            )
        if query.normalize and (self.example or query.sizing.get("dtype") == "int64"):
            raise ValueError(
                "--normalize needs data files, whose totals are known, and a float dtype"
            )

    def _check_questions(self) -> None:
        """Refuse to pass a saved sketch off as the answer to another question."""
        asked = self._asked
        for path in [each.path for each in self.saved]:
            recorded = header_in(path).questions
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

    def _plan(self, capacity: int, **fixed: Any) -> Plan:
        spec, sizing = self.query.spec, self.query.sizing
        given = sizing.get("keys")
        if spec.prefix and isinstance(given, str) and parts_of(given)[0].written_as == "address":
            sizing = sizing | {"keys": "text"}  # a network is written with its length
        if self.example:
            found = header_in(self.example).plan
            for name, value in sizing.items():
                own = getattr(found, name)
                if value != own and not (isinstance(own, tuple) and set(own) == {value}):
                    raise ValueError(
                        f"{self.example}: it has {name} = {show(own)}, "
                        f"but the flags say {show(value)}"
                    )
            return found
        keys = "index" if "n" in sizing or spec.dense else "text"
        chosen = plan_arguments(sizing, k=capacity, keys=keys) | fixed
        if self.query.top_k:  # with the default that it has in Python
            chosen |= {"scheme": "lean", "key_bytes": sizing.get("key_bytes")}
        tuples = "scheme" in chosen and SCHEMES[chosen["scheme"]].takes_tuples
        one = isinstance(chosen["keys"], str) and chosen["keys"] != "text"
        if one and len(spec.key) > 1 and (tuples or is_packed(chosen["keys"])):
            chosen["keys"] = (chosen["keys"],) * len(spec.key)
        return plan(**chosen)

    def plans(self, sketching: bool = False) -> tuple[Target, Plan]:
        """The keys that rows become, and the plan of the sketch for them or their overflow."""
        query = self.query
        if sketching or "scheme" in query.sizing or self.example:
            chosen = self._plan(CAPACITY if sketching else max(CAPACITY, query.k))
            target = Target(
                chosen.keys,
                chosen.n,
                chosen.dtype == "int64",
                False,
                not SCHEMES[chosen.scheme].takes_tuples,
            )
        else:
            with warnings.catch_warnings(action="ignore"):  # it only checks the flags
                keys = self._plan(1, k=1, scheme=_SPILL["scheme"])
            share = 0 if query.window and not query.spec.time else query.memory // _SPILL_SHARE
            wanted = min(query.k, max(2 * share, 4 * CAPACITY))
            capacity = max(CAPACITY, wanted, min(share, 4 * CAPACITY))
            usual: dict[str, Any] = {"k": capacity, "key_bytes": _SPILL_KEY_BYTES}
            target = Target(keys.keys, keys.n, keys.dtype == "int64", as_bytes=True)
            chosen = plan(**usual | query.sizing | _SPILL)
        if query.spec.prefix and target.keys != "text":
            problem = f" makes text keys, not keys of type {show(target.keys)}"
            raise OptionError(option("prefix") + problem)
        if (
            not target.as_bytes
            or "k" in query.sizing
            or query.device != "auto"
            or not extension.native
        ):
            Sketch.from_plan(chosen, query.device)  # refuses, or warns of slowness, at once
        return target, chosen

    def collector(
        self, target: Target, chosen: Plan, saved: Sequence[Saved], sides: int
    ) -> Collector:
        """A collector that starts with these saved sketches in it."""
        device = self.query.device
        if target.as_bytes:
            return Counting(target, chosen, device, sides, self.query.memory)
        collector = Sketching(target, self._template(chosen), sides)
        for side in {job.side for job in self.jobs}:
            collector.sketches[side]._questions = (self._asked,)
        for each in saved:
            add_sketch(collector.sketches[each.side], each.path, device)
        return collector

    def _template(self, chosen: Plan) -> Sketch | TopK:
        """An empty sketch of the kind that the saved ones are, or that the flags ask for."""
        query = self.query
        if self.example and header_in(self.example).ledger:
            saved: TopK = load(self.example, query.device)
            return saved.empty_like()
        if not query.top_k:
            return Sketch.from_plan(chosen, query.device)
        given = {
            name: getattr(chosen, name) for name in ("k", "n", "keys", "key_bytes", "seed", "dtype")
        }
        return TopK(**given, device=query.device, memory=query.ledger_memory)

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
                cause = total.first_fault or total.causes()[0]
                raise InputError(f"{name}: no row could be read; " + cause)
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
            feed_here(sink, jobs, every, tick, self.query.progress)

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
