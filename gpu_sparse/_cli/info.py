"""`info`: what a history, a saved sketch or a folder of periods is, and what it measured."""

import contextlib
import itertools
from argparse import Namespace
from typing import NamedTuple

from .._base.checks import byte_size
from .._base.display import printable
from .._core.decode.result import percentage
from .._core.plan import arguments as arguments_of
from .._sketches.questions import joined, warn_if_mixed
from .._sketches.saved import Header, header_in
from .._tabular.folder_locks import reading
from .._tabular.history.connection import application_of
from .._tabular.history.tables import EARLIEST, LATEST, VERSION, Span
from .._tabular.history.tiers import Tier
from .._tabular.history.view import View
from .._tabular.period_folder import Folder, is_period_folder
from .._tabular.rows import times
from .._tabular.saved_inputs import open_view
from .._tabular.summary import counted_rows
from . import output

_ARGUMENTS = "k", "n", "eps", "keys", "key_bytes", "scheme", "seed", "dtype"
_GAPS_SHOWN = 10


class _Description(NamedTuple):
    """What is known of a file, besides its sketches' headers."""

    facts: dict[str, object]  #: for JSON
    lines: list[str]  #: the same for people
    headers: list[Header]

    @classmethod
    def of(cls, facts: dict[str, object], headers: list[Header]) -> "_Description":
        return cls(facts, [f"{name}: {fact}" for name, fact in facts.items()], headers)


def run(arguments: Namespace) -> None:
    """Describe a file or a folder."""
    path = arguments.file
    if is_period_folder(path):
        facts, lines, headers = _of_folder(path)
    elif application_of(path) is not None:
        facts, lines, headers = _of_history(path)
    else:
        facts, lines, headers = _of_sketch(path)
    questions = joined(*(header.questions for header in headers))
    warn_if_mixed(questions)

    if arguments.format == "json":
        given = arguments_of(headers[0].plan) if headers else {}
        plan = {name: given[name] for name in _ARGUMENTS if name in given}
        plan |= {name: str(plan[name]) for name in ("n", "seed") if name in plan}  # may pass 2^53
        asked = [question.as_fields() for question in questions]
        output.print_json(facts | {"questions": asked, "plan": plan})
        return
    lines += [f"measured: {question}" for question in questions or ["not recorded"]]
    print("\n".join(map(printable, lines)))
    if headers and headers[0].ledger:
        plan_of = headers[0].plan
        print(f"TopK: k={plan_of.k}, keys={plan_of.keys!r}, dtype={plan_of.dtype!r}")
    elif headers:
        print(headers[0].plan)


def _of_sketch(path: str) -> _Description:
    header = header_in(path)
    if header.ledger:
        return _Description.of({"kind": "TopK", "room": header.ledger.room}, [header])
    return _Description.of({"kind": "Sketch"}, [header])


def _of_folder(path: str) -> _Description:
    with reading(path):
        folder = Folder(path)
        headers = list(map(header_in, folder.between(None, None).values()))
    facts: dict[str, object] = {"kind": "folder", "per": str(folder.periods)}
    facts |= {"periods": len(headers), "zone": folder.periods.zone or "UTC"}
    if headers:
        facts["since"] = times.written(min(folder.files))
        facts["until"] = times.written(folder.periods.after(max(folder.files)))
    return _Description.of(facts, headers)


def _of_history(path: str) -> _Description:
    """A history, after a check of all of it."""
    with contextlib.ExitStack() as stack:
        view = open_view(path, "auto", stack)
        tables, fine = view.tables, view.tiers[0].periods
        tables.verify()
        size, coverage, latest = tables.size(), view.coverage(None, None), view.latest_end()
        spans = tables.spans(Span(EARLIEST, LATEST))
        tiers = [_of_tier(view, tier) for tier in view.tiers]
    gaps = [Span(before.end, after.start) for before, after in itertools.pairwise(spans)]

    facts: dict[str, object] = {"kind": "history", "version": VERSION, "bytes": size}
    facts |= {"per": str(fine), "zone": fine.zone or "UTC", "keep": [each for each, _ in tiers]}
    facts |= output.coverage_fields(coverage) | {"dropped": view.state.dropped is not None}
    facts["latest"] = None if latest is None else times.written(latest)
    facts["gaps"] = [
        dict(zip(("since", "until"), map(times.written, gap), strict=True)) for gap in gaps
    ]

    lines = [f"kind: history, format version {VERSION}", f"size: {byte_size(size)}"]
    lines += [f"zone: {fine.zone or 'UTC'}", *(line for _, line in tiers)]
    if spans:
        lines.append(f"span: {_written(coverage.span, fine.zone)}")
        lines.append(
            f"recorded: {output.time_length(coverage.recorded)} ({percentage(coverage.share)})"
        )
    if latest is not None and latest != coverage.span.end:
        lines.append(f"latest, but for future or stray rows: {times.written(latest, fine.zone)}")
    longest = sorted(sorted(gaps, key=lambda gap: gap.start - gap.end)[:_GAPS_SHOWN])
    lines.append(
        f"gaps: {len(gaps):,}" + f"; the {_GAPS_SHOWN} longest are" * (len(gaps) > _GAPS_SHOWN)
    )
    lines += [f"  {_written(gap, fine.zone)}" for gap in longest]
    return _Description(facts, lines, [tables.header])


def _written(span: Span, zone: str | None) -> str:
    length = output.time_length(span.end - span.start)
    return f"{times.written(span.start, zone)} to {times.written(span.end, zone)} ({length})"


def _of_tier(view: View, tier: Tier) -> tuple[dict[str, object], str]:
    """The facts of one length of period, and a line that gives them."""
    periods = view.tables.periods(tier, Span(EARLIEST, LATEST))
    rows = sum(period.rows for period in periods)
    facts: dict[str, object] = {"per": tier.name, "kept": tier.kept_text}
    facts |= {"periods": len(periods), "rows": rows}
    kept = "for ever" if tier.kept is None else f"for {tier.kept_text}"
    line = f"periods of {tier.name}: {len(periods):,}, with {counted_rows(rows)}, kept {kept}"
    if periods:
        facts["since"] = times.written(periods[0].start)
        line += f", from {times.written(periods[0].start, tier.periods.zone)}"
    return facts, line
