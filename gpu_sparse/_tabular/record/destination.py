"""The history that `record` writes to, and the question that it answers."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._base.messages import option
from ..._base.types import Host
from ..._sketches import TopK
from ..._sketches.questions import Question
from ..aggregate.collectors import Sink
from ..column_names import loose
from ..errors import OptionError
from ..history.history import History, PositionMoved
from ..history.tables import Json, NotBegun
from ..history.tiers import Keep, tiers_of
from ..query import Query
from ..ranges import timed
from ..rows.convert import Weighted
from ..rows.filters import check_filters
from ..saved_inputs import Saved, question_of
from ..sizing import empty_sketch, plans_for
from ..summary import Summary

_WORK_FOR_A_COMMIT = 5  # times as long as the last commit took, so that commits take a small share


class Destination(Sink):
    """A history that is made only once there are rows, so that a mistyped flag leaves no file."""

    def __init__(self, path: str, query: Query, keep: Keep | None) -> None:
        self.path = path
        self._keep = keep
        self._history: History | None = None
        self._is_claimed = False
        self._has_read_positions = False
        self._positions: dict[str, Json] = {}  # that wait for the next commit
        self._waiting = Summary()  # the account of the rows that do
        self.committed = Summary()
        self._due = time.monotonic() + (query.every or 1)
        if Path(path).exists():
            with contextlib.suppress(NotBegun):
                timing = query.timing
                self._history = History._opened(path, None, timing.per, keep, timing.zone)
        try:
            self._settle_options(dataclasses.replace(query, top_k=True))
        except BaseException:
            self.close()
            raise

    def _settle_options(self, query: Query) -> None:
        """Take what the flags leave open from the history, and refuse what differs from it."""
        example = zone = None
        if self._history:
            tables = self._history._tables
            example = Saved(self.path, tables.header, lambda _: tables.template)
            zone = tables.tiers[0].periods.zone
            query = dataclasses.replace(
                query, timing=query.timing._replace(per=tables.tiers[0].name)
            )
        self.query = query = timed(query, zone)
        if query.periods is None:
            raise OptionError(f"{self.path}: a new history needs " + option("per") + ", as in 1m")
        tiers_of(query.periods, self._keep or {})
        check_filters(query.spec)
        self.target, plan = plans_for(query, example, sketching=True)
        template = empty_sketch(query, None if query.ledger_memory else example, plan)
        assert isinstance(template, TopK)
        self._template = template
        if self._history:
            self._history._require_made_with(template, None, None, None)
            with self._history._tables.connection.transaction():
                self._require_own_question(self._history)

    @functools.cached_property
    def _asked(self) -> dict[str, Json]:
        spec = self.query.spec
        more = {"time": list(map(loose, spec.time)), "ignore_case": spec.ignore_case}
        return question_of(spec).as_fields() | more

    def _require_own_question(self, history: History) -> bool:
        """Raise if the history records another question. Returns whether it records any."""
        own = history._tables.fact("question")
        if own is not None and own != self._asked:
            raise ValueError(
                f"{self.path}: it records {_written(own)}, and these flags ask for "
                f"{_written(self._asked)}. Nothing was changed; keep a history for each question"
            )
        return own is not None

    def open(self) -> History:
        """The history, which is made if need be, and from now on records this question."""
        history = self._history
        if history and self._is_claimed:
            return history
        query, is_new = self.query, history is None
        history = self._history = history or History._opened(
            self.path, self._template, str(query.periods), self._keep, query.spec.zone or "UTC"
        )
        tables = history._tables
        tables.connection.use_log()
        with tables.connection.transaction(writing=True):
            if not self._require_own_question(history):
                tables.set_fact("question", self._asked)
                tables.set_questions((question_of(query.spec),))
                tables.connection.commit()
        self._is_claimed = True
        if is_new and history._serial and self._has_read_positions:
            raise PositionMoved(f"{self.path}: another writer has begun it")
        return history

    def positions(self, prefix: str) -> dict[str, Json]:
        """The committed positions whose names begin so. Whatever was waiting is forgotten."""
        self.discard()
        self._has_read_positions = True
        return self._history._positions(prefix) if self._history else {}

    def add(self, updates: Weighted, side: int = 0) -> None:
        assert updates.times is not None
        values = _summed(updates.values)
        values = values if len(values) == len(updates.keys) else values[0]
        self.open()._update(updates.times, updates.keys, values)

    @contextlib.contextmanager
    def adding(self, summary: Summary) -> Iterator[dict[str, Json]]:
        """A block that adds rows, and puts their positions in the dict that it is given.

        If it fails, all since the last commit is forgotten, as rows and positions must agree.
        """
        try:
            yield self._positions
            self._waiting.include(summary)
        except BaseException:
            self.discard()
            raise

    def commit(self) -> None:
        """Store what waits."""
        started = time.monotonic()
        if self._history or self._positions:
            history = self.open()
            history.commit(self._positions)
            self.committed.include(self._waiting)
            self.discard()
        now = time.monotonic()
        self._due = now + max(self.query.every or 1, _WORK_FOR_A_COMMIT * (now - started))

    def commit_if_due(self) -> None:
        """Commit, unless the last one was only just now."""
        if time.monotonic() >= self._due:
            self.commit()

    def discard(self) -> None:
        """Forget what waits."""
        self._positions = {}
        self._waiting = Summary()
        if self._history:
            self._history._discard()

    def close(self) -> None:
        """Close the file, without a commit."""
        if self._history:
            self._history._release()


def _written(question: dict[str, Json]) -> str:
    """A question as flags."""
    own = Question.of_fields({name: question[name] for name in Question._fields})
    flags = [option("time", repr(name)) for name in question["time"]]
    flags += [option("ignore_case")] * question["ignore_case"]
    return " ".join(map(str, [own, *flags]))


def _summed(columns: list[Host]) -> Host:
    """Several weights for each row as one, so that the history counts each row once."""
    if len(columns) == 1:
        return columns[0]
    are_integers = all(column.dtype.kind == "i" for column in columns)
    if are_integers and sum(int(abs(column).max()) for column in columns) >= 2**63:
        columns = [column.astype(object) for column in columns]
    with np.errstate(over="ignore"):  # the history refuses what is not finite
        return np.asarray(sum(columns[1:], columns[0]))
