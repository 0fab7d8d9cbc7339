"""The tables of a history. Every row has a seal, a checksum that is verified when it is read."""

import dataclasses
import json
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ..._base.threads import get_threads, in_parallel
from ..._sketches import TopK, from_bytes, saved
from ..._sketches.questions import Question
from ..periods import Periods
from .connection import APPLICATION_ID, Connection, Damaged, application_of
from .latest import LOOKED_AT, Activity
from .tiers import Tier, tiers_of

VERSION = 1
EARLIEST, LATEST = -(2**62), 2**62  #: times beyond any row's
_CHECKED_WHOLE_BYTES = 2**24  # a larger file is checked as it is read
_MOST_THREADS = 4
_WORTH_A_THREAD = 2**15  # bytes
_Result = TypeVar("_Result")
_SCHEMA = (
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value BLOB NOT NULL, seal INTEGER NOT NULL)",
    "CREATE TABLE periods (length TEXT NOT NULL, start INTEGER NOT NULL, rows INTEGER NOT NULL,"
    " seal INTEGER NOT NULL, top_k BLOB NOT NULL)",
    "CREATE INDEX periods_by_start ON periods (length, start, rows, seal)",
    "CREATE TABLE spans (start INTEGER PRIMARY KEY, stop INTEGER NOT NULL, seal INTEGER NOT NULL)",
    "CREATE TABLE positions (name TEXT PRIMARY KEY, serial INTEGER NOT NULL, value TEXT NOT NULL,"
    " seal INTEGER NOT NULL) WITHOUT ROWID",
)

#: A position: whatever JSON can hold.
Json = Any


class NotBegun(ValueError):
    """An empty file, as a writer leaves one if it is killed while it makes a history."""

    def __init__(self, path: str) -> None:
        super().__init__(f"{path}: this file is empty, so it is no history yet")


class Span(NamedTuple):
    """A stretch of time, without its end."""

    start: int
    end: int


class Definition(NamedTuple):
    """What a history is made with."""

    template: TopK  #: empty
    tiers: tuple[Tier, ...]


@dataclasses.dataclass
class State:
    """What changes with each commit, besides periods and positions."""

    serial: int = 0  #: the number of commits
    #: For each tier that has dropped periods, the time before which it has none.
    horizons: dict[str, int] = dataclasses.field(default_factory=dict)
    dropped: Span | None = None  #: the stretch that had rows, and that no tier holds any more

    def horizon(self, tier: Tier) -> int:
        """The time from which a tier has all its periods."""
        return self.horizons.get(tier.name, EARLIEST)


class StoredPeriod(NamedTuple):
    """A row of `periods`, without its `TopK`."""

    start: int
    rows: int
    number: int  #: its rowid


def _seal(*fields: object) -> int:
    parts = (each if isinstance(each, bytes) else str(each).encode() for each in fields)
    return zlib.crc32(b"\0".join(parts))


class Tables:
    """An open history. All but opening and closing need a transaction of `connection`."""

    def __init__(self, path: str, new: Definition | None, device: str) -> None:
        """Open a file. If there is none, or it is empty, it is made by the `new` definition."""
        self.path = path
        _require_history_or_nothing(path, may_create=new is not None)
        self.connection = Connection(path, create=new is not None)
        self._run = self.connection.run
        try:
            if new and self._is_blank():
                self._create(new)
            with self.connection.transaction():
                self._read_definition(device)
                if self.size() <= _CHECKED_WHOLE_BYTES:
                    self.verify()
            if new:
                self.connection.use_log()
        except BaseException:
            self.connection.close()
            raise

    def _is_blank(self) -> bool:
        (mark,) = self._run("PRAGMA application_id")[0]
        return not mark and not self._run("SELECT 1 FROM sqlite_master")

    def _create(self, definition: Definition) -> None:
        with self.connection.transaction(writing=True):
            if not self._is_blank():  # another writer came first
                return
            self._run(f"PRAGMA application_id = {APPLICATION_ID}")
            self._run(f"PRAGMA user_version = {VERSION}")
            for statement in _SCHEMA:
                self._run(statement)
            fine = definition.tiers[0]
            keep = {tier.name: tier.kept_text for tier in definition.tiers}
            self.set_fact("periods", {"per": fine.name, "zone": fine.periods.zone, "keep": keep})
            self._put("facts", "template", definition.template.to_bytes())
            self.set_state(State())
            self.connection.commit()

    def _read_definition(self, device: str) -> None:
        if self._is_blank():
            raise NotBegun(self.path)
        (version,) = self._run("PRAGMA user_version")[0]
        if version > VERSION:
            raise ValueError(
                f"{self.path}: the history has format version {version}, newer than the {VERSION} "
                "that this release reads; upgrade gpu_sparse"
            )
        periods, template = self.fact("periods"), self._fact_bytes("template")
        if version < 1 or periods is None or template is None:
            raise Damaged(self.path, "its definition is missing")
        self.tiers = tiers_of(Periods.parse(periods["per"], periods["zone"]), periods["keep"])
        self.template: TopK = from_bytes(template, device)
        self.header = saved.header_of(template)

    def size(self) -> int:
        """Its bytes, once the log has been moved into it."""
        return int(self._run("PRAGMA page_count")[0][0] * self._run("PRAGMA page_size")[0][0])

    def verify(self) -> None:
        """Check every table and every period."""
        if (problem := self._run("PRAGMA integrity_check(1)")[0][0]) != "ok":
            raise Damaged(self.path, " ".join(problem.split()))
        self._unsealed(self._run("SELECT name, value, seal FROM facts"))
        self.positions("")
        self.spans(Span(EARLIEST, LATEST))
        for number, *sealed in self._run("SELECT rowid, length, start, rows, seal FROM periods"):
            self._unsealed([sealed])
            if not saved.is_intact(self.saved_form(number)):
                raise Damaged(self.path, "a period's checksum does not match")

    def _unsealed(self, rows: Iterable[Sequence[Json]]) -> list[Sequence[Json]]:
        """Rows that end in their seals, without those."""
        checked: list[Sequence[Json]] = []
        for *fields, seal in rows:
            if seal != _seal(*fields):
                raise Damaged(self.path, "a row's checksum does not match")
            checked.append(fields)
        return checked

    def _put(self, table: str, *fields: object) -> None:
        marks = ", ".join("?" * (len(fields) + 1))
        self._run(f"INSERT OR REPLACE INTO {table} VALUES ({marks})", (*fields, _seal(*fields)))

    def _fact_bytes(self, name: str) -> bytes | None:
        rows = self._run("SELECT name, value, seal FROM facts WHERE name = ?", [name])
        return next((value for _, value in self._unsealed(rows)), None)

    def fact(self, name: str) -> Json:
        """A fact, or None."""
        return json.loads(self._fact_bytes(name) or "null")

    def set_fact(self, name: str, value: Json) -> None:
        """Store a fact."""
        self._put("facts", name, json.dumps(value, sort_keys=True).encode())

    def set_questions(self, questions: tuple[Question, ...]) -> None:
        """Store what its periods measure."""
        template = TopK._around(self.template._store.empty_like(), questions)
        self._put("facts", "template", template.to_bytes())

    def state(self) -> State:
        """The state after the latest commit."""
        if (found := self.fact("state")) is None:
            raise Damaged(self.path, "its state is missing")
        dropped = Span(*found["dropped"]) if found["dropped"] else None
        return State(found["serial"], found["horizons"], dropped)

    def set_state(self, state: State) -> None:
        """Store the state."""
        self.set_fact("state", vars(state))

    def position(self, name: str) -> tuple[int, Json]:
        """The commit that stored a position, and its value; or 0 and None."""
        rows = self._run("SELECT * FROM positions WHERE name = ?", [name])
        found = ((serial, json.loads(value)) for _, serial, value in self._unsealed(rows))
        return next(found, (0, None))

    def positions(self, prefix: str) -> dict[str, Json]:
        """The positions whose names begin so."""
        statement = "SELECT * FROM positions WHERE substr(name, 1, ?) = ?"
        rows = self._unsealed(self._run(statement, [len(prefix), prefix]))
        return {name: json.loads(value) for name, _, value in rows}

    def set_position(self, name: str, serial: int, value: Json) -> None:
        """Store a position."""
        self._put("positions", name, serial, json.dumps(value))

    def periods(self, tier: Tier, span: Span) -> list[StoredPeriod]:
        """A tier's periods that start within a span, in order."""
        return self._periods("AND start >= ? AND start < ? ORDER BY start", tier, *span)

    def recent(self, now: int) -> list[Activity]:
        """The last of the finest periods that have begun by `now`, in order."""
        last = self._periods(
            "AND start <= ? ORDER BY start DESC LIMIT ?", self.tiers[0], now, LOOKED_AT
        )
        return [Activity(period.start, period.rows) for period in reversed(last)]

    def _periods(self, condition: str, tier: Tier, *values: int) -> list[StoredPeriod]:
        statement = "SELECT length, start, rows, seal, rowid FROM periods WHERE length = ? "
        found = self._run(statement + condition, [tier.name, *values])
        self._unsealed(row[:-1] for row in found)
        return [StoredPeriod(start, rows, number) for _, start, rows, _, number in found]

    def saved_form(self, number: int) -> bytes:
        """The bytes of a period's `TopK`."""
        found = self._run("SELECT top_k FROM periods WHERE rowid = ?", [number])
        self.connection.require_unchanged()
        if not (found and isinstance(found[0][0], bytes)):
            raise Damaged(self.path, "a period is missing")
        return bytes(found[0][0])

    def loaded(self, data: bytes) -> TopK:
        """A period's `TopK` from its bytes. This needs no transaction."""
        try:
            top_k: TopK = from_bytes(data, self.template.device)
        except ValueError as error:
            raise Damaged(self.path, error) from None
        return top_k

    def each_done(self, tasks: Iterable[tuple[Callable[[], _Result], int]]) -> Iterator[_Result]:
        """The results of tasks on `TopK`s of so many saved bytes. Large ones share the threads."""
        on_gpu = self.template.device.startswith("cuda")
        threads = 1 if on_gpu else min(get_threads(), _MOST_THREADS)
        return in_parallel(
            (task if size >= _WORTH_A_THREAD else task() for task, size in tasks), threads
        )

    def set_period(self, tier: Tier, start: int, rows: int, data: bytes) -> None:
        """Store a period, in place of any that has that start."""
        self.drop_periods(tier, Span(start, start + 1))
        fields = tier.name, start, rows
        self._run("INSERT INTO periods VALUES (?, ?, ?, ?, ?)", [*fields, _seal(*fields), data])

    def drop_periods(self, tier: Tier, span: Span) -> None:
        """Remove a tier's periods that start within a span."""
        statement = "DELETE FROM periods WHERE length = ? AND start >= ? AND start < ?"
        self._run(statement, [tier.name, *span])

    def spans(self, within: Span) -> list[Span]:
        """The stretches whose finest periods all have rows, and that overlap or touch this one."""
        statement = (
            "SELECT * FROM spans WHERE start <= ? AND stop >= ? AND start >="
            " coalesce((SELECT max(start) FROM spans WHERE start < ?), ?) ORDER BY start"
        )
        rows = self._run(statement, [within.end, within.start, within.start, EARLIEST])
        return [Span(*fields) for fields in self._unsealed(rows)]

    def extent(self) -> Span | None:
        """From the first period that has rows to the end of the last."""
        first = self._unsealed(self._run("SELECT * FROM spans ORDER BY start LIMIT 1"))
        last = self._unsealed(self._run("SELECT * FROM spans ORDER BY start DESC LIMIT 1"))
        return Span(first[0][0], last[0][1]) if first else None

    def replace_spans(self, old: list[Span], new: list[Span]) -> None:
        """Remove some spans, and store others."""
        for span in old:
            self._run("DELETE FROM spans WHERE start = ?", [span.start])
        for span in new:
            self._put("spans", *span)


def joined_spans(spans: Iterable[Span]) -> list[Span]:
    """The same time, as spans in order that do not touch."""
    joined: list[Span] = []
    for span in sorted(spans):
        if joined and span.start <= joined[-1].end:
            joined[-1] = Span(joined[-1].start, max(joined[-1].end, span.end))
        else:
            joined.append(span)
    return joined


def _require_history_or_nothing(path: str, may_create: bool) -> None:
    """Refuse another program's file before SQLite can write anything to it or beside it."""
    file = Path(path)
    if may_create and not file.exists():
        if not file.parent.is_dir():
            raise ValueError(f"{path}: its directory does not exist")
        return
    size = file.stat().st_size
    if not file.is_file():
        raise ValueError(f"{path}: a history is one plain file, and this is not one")
    if not size:
        if may_create:
            return
        raise NotBegun(path)
    mark = application_of(path)
    if mark is None:
        file.open("rb").close()  # says so if it cannot be read
        raise ValueError(f"{path}: this is not a history, or its first bytes are damaged")
    if mark != APPLICATION_ID:
        raise ValueError(f"{path}: this is another program's SQLite database, and not a history")
