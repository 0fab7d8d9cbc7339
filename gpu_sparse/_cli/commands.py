"""The commands that work on sketches and plans."""

import math
import sys
import warnings
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import gpu_sparse as gs

from .._base.checks import byte_size, show
from .._base.display import text_table
from .._schemes import SCHEMES
from .._sketches.saved import header_in
from .._tabular.aggregate.collectors import Sketching
from .._tabular.formats.folders import expanded
from .._tabular.history.connection import is_history
from .._tabular.period_folder import is_period_folder
from .._tabular.query import plan_arguments
from .._tabular.timeline import keep_periods
from . import output
from .flags import inputs_of, sizing, use_threads


def _save(total: gs.Sketch | gs.TopK, path: str) -> None:
    total.save(path)
    if Path(path).is_file():
        output.say(f"Wrote {path} ({byte_size(Path(path).stat().st_size)}).")


def _version_of(path: Path) -> int | None:
    """Something that changes when a file is replaced."""
    return path.stat().st_ino if path.is_file() else None


def _say_added(periods: set[int], folder: str) -> None:
    output.say(f"Added to {len(periods):,} period{'s' * (len(periods) != 1)} in {folder}.")


def sketch(arguments: Namespace) -> None:
    """Measure files and save the sketch, or add one for each period to a folder."""
    target = Path(arguments.output)
    if not arguments.per:
        output.check_target(arguments.output)
    if arguments.every and not arguments.per:
        raise ValueError("--every says how often --per writes to its folder")
    if arguments.top_k and (arguments.per or arguments.scheme or arguments.eps):
        raise ValueError(
            "--top-k goes with none of --per, --scheme and --eps; record keeps a history"
        )
    if arguments.ledger_memory and not arguments.top_k:
        raise ValueError("--memory sizes the ledger of --top-k")
    if arguments.per and target.is_file():
        raise ValueError(f"{target}: --per writes a folder, and this is a file")
    with inputs_of(arguments, [arguments.files]) as inputs:
        kept = {each.path for each in inputs.saved if not each.period}
        for path in {path for given in arguments.files for path in expanded(given)} - {"-", *kept}:
            if target.exists() and target.samefile(path):
                raise ValueError(f"{path}: the output would replace this data file")
        written: set[int] = set()  # the periods that are on disk
        before = _version_of(target)
        try:
            if inputs.query.periods:
                keep_periods(inputs, inputs.query.periods, arguments.output, written)
                _say_added(written, arguments.output)
            else:
                collector = inputs.collector(*inputs.plans(sketching=True), inputs.saved, 1)
                assert isinstance(collector, Sketching)
                inputs.feed(collector)
                _save(collector.sketches[0], arguments.output)
        except KeyboardInterrupt:
            if written or (not arguments.per and _version_of(target) != before):
                output.say(f"Interrupted after {arguments.output} was written.")
            elif not arguments.every:
                output.say(f"Interrupted, so {arguments.output} was not written.")
            raise
        except ValueError:
            if written:
                _say_added(written, arguments.output)
                output.say(output.rows_line(inputs.rows()))
            raise
        if inputs.jobs:
            output.say(output.rows_line(inputs.rows()))


def merge(arguments: Namespace) -> None:
    """Add saved sketches, or the periods of folders."""
    output.check_target(arguments.output)
    for path in (path for given in arguments.files for path in expanded(given)):
        if not (is_period_folder(path) or is_history(path)):
            header_in(path)  # says why it is no sketch
    with inputs_of(arguments, [arguments.files]) as inputs:
        coverages = [each for side in inputs.coverages() for each in side]
        if inputs.has_unrecorded_side or (coverages and not any(c.recorded for c in coverages)):
            inputs.note("nothing was recorded in this range, so the sketch is empty")
        for each in coverages:
            output.say(output.coverage_line(each, inputs.query.spec.zone))
        collector = inputs.collector(*inputs.plans(sketching=True), inputs.saved, 1)
        assert isinstance(collector, Sketching)
    _save(collector.sketches[0], arguments.output)


def plan(arguments: Namespace) -> None:
    """Show the sizes of every scheme that can take the arguments, and why the others cannot."""
    plans, refusals = [], {}
    for scheme in SCHEMES:
        try:
            with warnings.catch_warnings(action="ignore"):  # the table says more than the warning
                plans.append(gs.plan(**plan_arguments(sizing(arguments), scheme=scheme)))
        except ValueError as error:
            refusals[scheme] = str(error)
    if not plans:
        raise ValueError(refusals[max(SCHEMES.values(), key=lambda s: s.most_key_bytes).name])
    rows: list[dict[str, Any]] = [
        {"scheme": p.scheme, "rows": p.rows, "bytes": p.nbytes, "cells_per_key": p.cells_per_key}
        | {name: getattr(p.stages[0], name) for name in ("b1", "d1", "b2", "d2")}
        for p in plans
    ]
    if arguments.format == "json":
        output.print_json({"plans": rows, "refused": refusals})
        return
    if arguments.format == "csv":
        output.print_csv([list(rows[0]), *(list(row.values()) for row in rows)])
    else:
        cells = [
            [scheme, f"{count:,}", byte_size(size), *(f"{number:,}" for number in rest)]
            for scheme, count, size, *rest in (row.values() for row in rows)
        ]
        print(text_table([["scheme", "rows", "size", "cells/key", "B1", "d1", "B2", "d2"], *cells]))
    for scheme, reason in refusals.items():
        output.say(f"No {scheme}: {reason}.")


def _tuning(settings: list[str]) -> gs.Tuning:
    sizes = {}
    for setting in settings:
        name, _, number = setting.partition("=")
        if name not in vars(gs.Tuning()) or not number.isdecimal():
            names = ", ".join(vars(gs.Tuning()))
            raise ValueError(f"--tune takes NAME=N with a name among {names}; got {show(setting)}")
        sizes[name] = int(number)
    return gs.Tuning(**sizes)


def audit(arguments: Namespace) -> int:
    """Audit a plan. Fails if a signal breaks the bound."""
    from ..audit import run

    use_threads(arguments)
    if arguments.save:
        output.check_target(arguments.save)
    chosen = gs.plan(**plan_arguments(sizing(arguments)), tuning=_tuning(arguments.tune))
    report = run(
        chosen,
        search=arguments.search,
        effort=arguments.effort,
        device=arguments.device,
        progress=sys.stderr.isatty(),
    )
    if arguments.save:
        report.worst.save(arguments.save)
    if arguments.format == "json":
        proved = chosen.proved_expansion()
        ratios = {name: r if r < math.inf else None for name, r in report.ratios.items()}
        verdict = {"passed": report.passed, "bound": 1 + chosen.eps, "worst": report.worst.name}
        proofs = {"proved_expansion": proved and vars(proved), "proof": asdict(chosen.proof())}
        output.print_json(verdict | {"ratios": ratios} | proofs)
    else:
        print(report)
        print(chosen.proof())
    return 0 if report.passed else 1
