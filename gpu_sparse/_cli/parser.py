"""The commands, each with its flags and examples. The everyday flags come first."""

import argparse
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

from .. import __version__
from .._base.display import printable
from . import commands, demo, doctor, info, listing, record, series
from . import options as o

_EXIT_CODES = (
    "exit codes: 0 done, 1 a failed audit or check, 2 bad arguments or input,\n"
    "  130 Ctrl-C, 143 SIGTERM"
)


class _Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviations, which a flag added later could make ambiguous."""

    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see {self.prog} --help)\n")


class _Command(NamedTuple):
    """One command of `gpu-sparse`."""

    run: Callable[[argparse.Namespace], int | None]
    usage: str  #: its name, and then its usual arguments
    summary: str
    examples: Sequence[str]
    groups: dict[str, Sequence[o.Flag]]  #: its flags, under their headings


_FILES = o.Flag(
    "files",
    "data files or globs, a history, or saved sketches; - is standard input",
    nargs="+",
    metavar="FILE",
)
_EVERYDAY = "everyday flags"
_ROWS = {"rows that cannot be read": o.BAD_INPUT, "unusual files": (*o.READING, o.DENSE)}
_RUNNING = o.THREADS, o.DEVICE
_LISTING = {
    **_ROWS,
    "memory and speed": (o.MEMORY, o.ONE_PASS, *_RUNNING, o.SCHEDULER),
    "sketches, which are used only past --memory or with --scheme": (
        o.SCHEME.but("measure every row into a Sketch of this kind, such as lean"),
        o.CAPACITY.but("heavy keys to size it for (default: from --memory; 1000 with --scheme)"),
        o.EPS,
        o.KEYS,
        o.KEY_BYTES.but("the average text key (default: 32; 48 with --scheme)"),
        *o.SIZING[2:],
    ),
}

_COMMANDS = (
    _Command(
        listing.top,
        "top FILE... --key COL",
        "list the keys with the largest total weight",
        (
            "access.log --key path --where 'status>=500'",
            "access.log --key client --prefix 24 --weight bytes",
            "access.log --key path --time time --per 1h",
            "sales.csv.gz --key item --weight quantity --by country -k 3",
            "traffic.db --last 1h",
            "- --key client --every 5s --window 10m",
        ),
        {
            _EVERYDAY: (_FILES, o.KEY, o.WEIGHT, o.K, o.WHERE, o.BY, o.PREFIX, o.FORMAT, o.PLOT),
            "time": (o.TIME, o.PER, o.LAST, o.SINCE, o.UNTIL, o.ZONE, *o.TIME_FORMS),
            "live streams": (o.EVERY, o.WINDOW, o.LATE),
            **_LISTING,
        },
    ),
    _Command(
        listing.diff,
        "diff BEFORE [AFTER] --key COL",
        "list the largest changes: between two inputs, two ranges, or each period and the next",
        (
            "old.csv new.csv --key word --weight count --normalize",
            "traffic.db --last 1h --lag 1d",
            "access.log --key path --time time --per 1h",
            "monday.gsk tuesday.gsk",
        ),
        {
            _EVERYDAY: (
                _FILES,
                o.KEY,
                o.WEIGHT,
                o.K,
                o.WHERE,
                o.BY,
                o.PREFIX,
                o.NORMALIZE,
                o.FORMAT,
                o.PLOT,
            ),
            "time": (o.TIME, o.PER, o.LAST, o.LAG, o.SINCE, o.UNTIL, o.ZONE, *o.TIME_FORMS, o.LATE),
            **_LISTING,
        },
    ),
    _Command(
        record.run,
        "record FILE... --key COL --time COL --per LENGTH -o HISTORY",
        "add what is new in some logs to a history; it is safe to run again",
        (
            "access.log* --key path --time time --per 1m --keep 1m=2d,1h=90d -o traffic.db",
            "'access.log*' --key path --time time -o traffic.db --follow",
        ),
        {
            _EVERYDAY: (
                _FILES.but("logs or globs, plain or compressed; - is standard input"),
                o.OUTPUT.but("the history, which is made if need be", metavar="HISTORY"),
                *(o.KEY, o.WEIGHT, o.WHERE, o.PREFIX, o.TIME),
                o.PER.but("the shortest period: 30s, 1m, 1h or 1d; needed for a new history"),
                *(o.KEEP, o.FOLLOW),
                o.EVERY.but("commit this often (default: 1s)"),
            ),
            "time": (o.ZONE, *o.TIME_FORMS),
            **_ROWS | {"unusual files": o.READING},
            "each period's TopK": (o.CAPACITY, o.LEDGER_MEMORY, *o.SIZING),
            "running": _RUNNING,
        },
    ),
    _Command(
        series.run,
        "series HISTORY KEY...",
        "show some keys' totals in a history, period by period",
        ("traffic.db /cart /home --last 1d --per 1h --plot cart.png",),
        {
            _EVERYDAY: (
                o.Flag("history", "a file that record wrote", metavar="HISTORY"),
                o.Flag("names", "keys, as top writes them", nargs="+", metavar="KEY"),
                o.PER.but("the length of a period (default: the shortest that is kept)"),
                *(o.LAST, o.SINCE, o.UNTIL, o.ZONE, o.FORMAT, o.PLOT),
            ),
            "running": _RUNNING,
        },
    ),
    _Command(
        info.run,
        "info FILE",
        "show what a history or a saved sketch holds",
        ("traffic.db", "monday.gsk"),
        {_EVERYDAY: (o.Flag("file", "or a folder of periods", metavar="FILE"), o.PLAIN_FORMAT)},
    ),
    _Command(
        commands.sketch,
        "sketch FILE... --key COL --top-k -o FILE",
        "measure files into a saved TopK or Sketch",
        ("monday.csv --key item --weight quantity --top-k -o monday.gsk",),
        {
            _EVERYDAY: (_FILES, o.OUTPUT, o.TOP_K, o.KEY, o.WEIGHT, o.WHERE, o.PREFIX),
            "the sketch (those with the same flags can be merged)": (
                *(o.CAPACITY, o.LEDGER_MEMORY, o.SCHEME, o.EPS),
                *o.SIZING,
            ),
            "time": (
                *(o.TIME, o.SINCE, o.UNTIL, o.ZONE, *o.TIME_FORMS),
                o.PER.but("write a folder with a Sketch for each period; record is safer"),
                o.EVERY.but("with --per, write this often (default: at the end)"),
            ),
            **_ROWS,
            "running": (*_RUNNING, o.SCHEDULER),
        },
    ),
    _Command(
        commands.merge,
        "merge SKETCH... -o FILE",
        "add saved sketches, or a history's range",
        (
            "monday.gsk tuesday.gsk -o week.gsk",
            "traffic.db --since 2026-02-03 --until 2026-02-04 -o day.gsk",
        ),
        {
            _EVERYDAY: (
                _FILES.but("saved sketches, histories or folders of periods", metavar="SKETCH"),
                *(o.OUTPUT, o.LAST, o.SINCE, o.UNTIL, o.ZONE),
            ),
            "running": _RUNNING,
        },
    ),
    _Command(
        commands.plan,
        "plan",
        "compare the sizes of a Sketch in each scheme",
        ("-k 1000 -n 2^32",),
        {"the sketch": o.PLANNING, "the result": (o.FORMAT,)},
    ),
    _Command(
        commands.audit,
        "audit",
        "test a Sketch against signals chosen by someone who knows its matrix",
        ("--scheme lean -k 300 -n 2^32 --save worst.csv",),
        {
            "the sketch": (o.SCHEME, *o.PLANNING),
            "the attacks": (*o.ATTACKS, o.PLAIN_FORMAT),
            "running": _RUNNING,
        },
    ),
    _Command(
        demo.run,
        "demo",
        "find the heaviest flows in generated traffic",
        ("",),
        {"running": _RUNNING},
    ),
    _Command(doctor.run, "doctor", "report backends and versions, and check any GPU", ("",), {}),
)


@functools.cache
def build_parser() -> argparse.ArgumentParser:
    """The parser of every command. Each sets `run`, which takes the parsed arguments."""
    parser = _Parser(
        prog="gpu-sparse",
        description="Find the keys with the largest totals, or changes, in files and streams.",
        epilog=f"example:\n  gpu-sparse top access.log --key path\n\n{_EXIT_CODES}",
    )
    parser.add_argument("--version", action="version", version=f"gpu-sparse {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in _COMMANDS:
        name = command.usage.split()[0]
        examples = "".join(f"\n  gpu-sparse {name} {each}".rstrip() for each in command.examples)
        sub = subparsers.add_parser(
            name,
            help=command.summary,
            usage=f"gpu-sparse {command.usage} [flags]",
            description=command.summary,
            epilog=f"examples:{examples}",
            add_help=False,
        )
        sub.set_defaults(run=command.run)
        for heading, flags in command.groups.items():
            group = sub.add_argument_group(heading)
            for flag in flags:
                group.add_argument(*flag.names, **flag.settings)
        sub.add_argument_group("help").add_argument("-h", "--help", action="help", help="show this")
    return parser
