"""The commands that work on sketches and plans."""

import math
import sys
import warnings
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import gpu_sparse as gs

from .._schemes import SCHEMES
from .._support.checks import byte_size, show
from .._support.display import text_table
from . import output
from .inputs import Inputs, add_sketch, plan_arguments, use_threads


def _save(total: gs.Sketch, path: str) -> None:
    total.save(path)
    if Path(path).is_file():
        output.say(f"Wrote {path} ({byte_size(Path(path).stat().st_size)}).")


def sketch(arguments: Namespace) -> None:
    """Measure files and save the sketch."""
    output.check_target(arguments.output)
    inputs, target = Inputs(arguments, [arguments.files]), Path(arguments.output)
    for path in set(arguments.files) - {"-", *inputs.saved}:
        if target.exists() and target.samefile(path):
            raise ValueError(f"{path}: the output would replace this data file")
    collector = inputs.sketching()
    try:
        inputs.feed(collector)
    except KeyboardInterrupt:
        output.say(f"Interrupted, so {arguments.output} was not written.")
        raise
    _save(collector.sketches[0], arguments.output)


def merge(arguments: Namespace) -> None:
    """Add saved sketches."""
    use_threads(arguments)
    output.check_target(arguments.output)
    total = gs.load(arguments.files[0], arguments.device)
    for path in arguments.files[1:]:
        add_sketch(total, path, arguments.device)
    _save(total, arguments.output)


def plan(arguments: Namespace) -> None:
    """Show the sizes of every scheme that can take the arguments, and why the others cannot."""
    plans, refusals = [], {}
    for scheme in SCHEMES:
        try:
            with warnings.catch_warnings(action="ignore"):  # the table says more than the warning
                plans.append(gs.plan(**plan_arguments(arguments, scheme=scheme)))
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
    chosen = gs.plan(**plan_arguments(arguments), tuning=_tuning(arguments.tune))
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
