"""The command's arguments and help."""

import argparse
import functools
import re
from collections.abc import Callable
from typing import Any, NoReturn

from .. import __version__
from .._base.checks import amount, byte_count
from .._base.display import printable
from .._columns.keys import KEY_TYPES, KeyNames
from .._core.plan import DTYPES
from .._schemes import SCHEMES
from .._tabular import query
from .._tabular.formats import FORMATS
from .._tabular.spec import CHOICES
from . import commands, demo, doctor, info, listing

_EXIT_CODES = (
    "exit codes: 0 done, 1 a failed audit or check, 2 bad arguments or input,\n"
    "  130 Ctrl-C, 143 SIGTERM"
)
_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}


class _Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviations, which a flag added later could make ambiguous."""

    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see {self.prog} --help)\n")


def _count(text: str) -> int:
    if power := re.fullmatch(r"([0-9]{1,4})(?:\^|\*\*)([0-9]{1,3})", text):
        return int(int(power[1]) ** int(power[2]))
    if re.fullmatch(r"[0-9]+(_[0-9]+)*", text):
        return int(text)
    raise argparse.ArgumentTypeError(f"expected a whole number such as 1000 or 2^32, got {text!r}")


def _argument(parse: Callable[[str], object]) -> Callable[[str], object]:
    """A parser whose own message argparse shows."""

    def checked(text: str) -> object:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


_seconds = _argument(lambda text: min(amount(text, _SECONDS, "5s or 10m"), 10**10))


def _key_type(text: str) -> KeyNames:
    parts = tuple(part.strip() for part in text.split(","))
    for part in set(parts) - set(KEY_TYPES):
        raise argparse.ArgumentTypeError(f"{part!r} is not among {', '.join(KEY_TYPES)}")
    return parts if len(parts) > 1 else parts[0]


def _encoding(text: str) -> str:
    try:
        b"\0\0\0\0".decode(text)
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(f"unknown encoding {text!r}") from None
    return text


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading data files").add_argument
    add("--key", action="append", default=[], metavar="COL", help="key column; repeat to combine")
    add(
        "--weight",
        action="append",
        metavar="COL",
        help="signed weights; repeat to add (default: 1 a row)",
    )
    add(
        "--where",
        action="append",
        metavar="TEST",
        help="keep rows by = != < <= > >=, or ~ for a regular expression, as in 'status>=500'; "
        "repeat for more",
    )
    add(
        "--prefix",
        type=_argument(query.prefix_lengths),
        metavar="BITS",
        help=f"total addresses by network: 24, or 24,48 with IPv6 (else {query.IPV6_PREFIX})",
    )
    add(
        "--input-format",
        choices=FORMATS,
        help="(default: by the file's contents and name)",
    )
    add("--encoding", type=_encoding, help="(default: UTF-8, or as a byte-order mark says)")
    add(
        "--delimiter",
        type=_argument(query.delimiter),
        help="a character, tab, or whitespace for runs of blanks (default: what fits)",
    )
    add("--decimal", choices=CHOICES["decimal"], metavar="MARK", help="decimal mark: . or ,")
    add("--no-header", action="store_true", help="the columns are named 1, 2, ...")
    add("--header-line", type=_count, metavar="N", help="(default: the row that names the columns)")
    add("--comment", metavar="MARK", help="skip lines that begin with this")
    add(
        "--quotes",
        choices=CHOICES["quotes"],
        default="auto",
        help="whether quotes enclose cells",
    )
    add("--ignore-case", action="store_true", help="count text keys in lower case")
    add(
        "--bad-rows",
        choices=CHOICES["bad_rows"],
        default="error",
        help="for a row that cannot be read: stop (default) or skip it",
    )
    add(
        "--odd-rows",
        choices=CHOICES["odd_rows"],
        default="error",
        help="for a banner, a shifted row or one like the header: stop (default), skip or keep it",
    )
    add("--keep-spaces", action="store_true", help="do not trim white space around keys")
    add(
        "--empty",
        choices=CHOICES["empty"],
        default="error",
        help="for a row with no key or no weight: stop (default), skip it, keep '' as a key, "
        "or take the weight as zero",
    )
    add("--dense", action="store_true", help="a .npy file is a vector: its positions are the keys")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="read the files on a Dask cluster, large ones in pieces",
    )


def _range(parser: argparse.ArgumentParser) -> Callable[..., argparse.Action]:
    add = parser.add_argument_group("time").add_argument
    add("--since", metavar="TIME", help="the start of a range, as in 2026-02-03T10:00:00Z")
    add("--until", metavar="TIME", help="its end, which is not included")
    add("--zone", help="for periods, and for times that name none, as Europe/Oslo (default: UTC)")
    return add


def _timing(parser: argparse.ArgumentParser) -> None:
    add = _range(parser)
    add(
        "--time",
        action="append",
        metavar="COL",
        help="the column of the rows' times; or twice, for a date and a time of day",
    )
    add("--time-format", metavar="PATTERN", help="as for strptime (default: a form that logs have)")
    add("--per", metavar="LENGTH", help="a result for each period: 30s, 15m, 1h, 1d, 1w or 1mo")
    add("--time-unit", choices=CHOICES["time_unit"], help="of an epoch (default: by its size)")


def _sizing(parser: argparse.ArgumentParser, *aliases: str, scheme: bool = True) -> None:
    add = parser.add_argument_group("the sketch (files sketched alike can be merged)").add_argument
    add("--capacity", *aliases, type=_count, help="heavy keys to size it for (default: 1000)")
    if scheme:
        add(
            "--scheme",
            choices=SCHEMES,
            help="lean is the everyday one (default: exact totals in top and diff, else expander)",
        )
    add("--eps", type=float, help="the error bound is 1 + eps (default: 0.5)")
    usual = "index" if aliases else "text, or index with -n or --dense"
    listed = f"{', '.join(KEY_TYPES)}; or one for each --key, as ipv4,uint16"
    add("--keys", type=_key_type, metavar="TYPE", help=f"{listed} (default: {usual})")
    add(
        "--key-bytes",
        type=_count,
        help="longest text or bytes key; in lean, their average (default: 48, or 32 in a TopK)",
    )
    add("-n", type=_count, help="index keys are below this (default: 2^64)")
    add("--seed", type=_count, help="chooses the matrix (default: 0)")
    add("--dtype", choices=DTYPES, help="int64 is exact for whole weights (default: float64)")


def _listing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the result").add_argument
    add("-k", type=_count, default=20, help="how many keys to list (default: 20)")
    add("--format", choices=("table", "csv", "json"), default="table")
    add(
        "--memory",
        type=_argument(byte_count),
        default=query.MEMORY,
        metavar="SIZE",
        help="for exact totals, beyond which the lighter keys go to a sketch (default: 256MB)",
    )
    add(
        "--one-pass",
        action="store_true",
        help="never read the input again to count a sketch's keys",
    )
    add(
        "--late",
        type=lambda text: 0 if text in ("0", "0s") else _seconds(text),
        metavar="TIME",
        help="how far past its end a pipe must be for a period to close (default: 1m)",
    )
    add("--plot", metavar="FILE", help="also draw it, as .png, .svg or .pdf")


def _running(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="auto, cuda, cuda:N, cpu or numpy")
    parser.add_argument("--threads", type=_count, help="CPU threads (default: all)")


@functools.cache
def build_parser() -> argparse.ArgumentParser:
    """The parser of every command. Each sets `run`, which takes the parsed arguments."""
    parser = _Parser(
        prog="gpu-sparse",
        description="Find the heavy keys of signed streams and huge vectors with linear sketches.",
        epilog=f"example:\n  gpu-sparse top access.log --key path\n\n{_EXIT_CODES}",
    )
    parser.add_argument("--version", action="version", version=f"gpu-sparse {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        run: Callable[[argparse.Namespace], int | None], name: str, summary: str, *examples: str
    ) -> argparse.ArgumentParser:
        shown = "".join(f"\n  gpu-sparse {name} {example}".rstrip() for example in examples)
        sub: argparse.ArgumentParser = subparsers.add_parser(
            name, help=summary, description=summary, epilog=f"examples:{shown}"
        )
        sub.set_defaults(run=run)
        return sub

    files = "data files, saved sketches or folders of them; - is standard input"
    sub = command(
        demo.run, "demo", "find what changed between two generated periods of traffic", ""
    )
    _running(sub)

    sub = command(
        listing.top,
        "top",
        "list the keys with the largest total weight",
        "access.log --key path --where 'status>=500'",
        "access.log --key client --prefix 24 --weight bytes",
        "access.log --key path --time time --per 1h",
        "sales.csv.gz --key item --weight quantity -k 10",
        "flows.parquet --key src_ip --keys ip --weight bytes --format json",
        "week.gsk --plot week.png",
        "- --key client --every 5s --window 10m",
    )
    sub.add_argument(
        "--every", type=_seconds, metavar="TIME", help="show the answer so far this often"
    )
    sub.add_argument(
        "--window",
        type=_seconds,
        metavar="TIME",
        help="count only rows this recent: by --time, or else by their arrival",
    )
    sub.add_argument("files", nargs="+", metavar="FILE", help=files)
    for group in (_running, _listing, _reading, _timing, _sizing):
        group(sub)

    sub = command(
        commands.sketch,
        "sketch",
        "measure files into a saved sketch",
        "monday.csv --key item --weight quantity --top-k -o monday.gsk",
        "access.log --key path --scheme lean --time time --per 1h -o hours",
    )
    sub.add_argument("files", nargs="+", metavar="FILE", help=files)
    sub.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FILE",
        help="the sketch to write, or with --per a folder",
    )
    sub.add_argument(
        "--every",
        type=_seconds,
        metavar="TIME",
        help="with --per, write this often (default: at the end)",
    )
    sub.add_argument(
        "--top-k",
        action="store_true",
        help="write a TopK, which is exact while the keys fit and has certain bounds",
    )
    sub.add_argument(
        "--memory",
        dest="ledger_memory",
        type=_argument(byte_count),
        metavar="SIZE",
        help="for the ledger of a TopK (default: room for 26 times --capacity keys)",
    )
    for group in (_running, _reading, _timing, _sizing):
        group(sub)

    sub = command(
        commands.merge,
        "merge",
        "add saved sketches",
        "monday.gsk tuesday.gsk -o week.gsk",
        "hours --since 2026-02-03 --until 2026-02-04 -o day.gsk",
    )
    sub.add_argument("files", nargs="+", metavar="SKETCH")
    sub.add_argument("-o", "--output", required=True, metavar="FILE", help="the sketch to write")
    _running(sub)
    _range(sub)

    sub = command(
        listing.diff,
        "diff",
        "list the largest changes: the second file minus the first, or each period minus the last",
        "monday.gsk tuesday.gsk",
        "old.csv new.csv --key word --weight count --normalize",
        "access.log --key path --time time --per 1h",
    )
    sub.add_argument("files", nargs="+", metavar="FILE", help=files)
    sub.add_argument("--normalize", action="store_true", help="first scale each data file to sum 1")
    for group in (_running, _listing, _reading, _timing, _sizing):
        group(sub)

    sub = command(info.run, "info", "show what a saved sketch or a folder measured", "monday.gsk")
    sub.add_argument("file", metavar="SKETCH")
    sub.add_argument("--format", choices=("table", "json"), default="table")

    sub = command(commands.plan, "plan", "compare the sizes of all schemes", "-k 1000 -n 2^32")
    sub.add_argument("--format", choices=("table", "csv", "json"), default="table")
    _sizing(sub, "-k", scheme=False)

    sub = command(
        commands.audit,
        "audit",
        "test a plan against signals chosen by someone who knows its matrix",
        "-k 300 -n 2^32 --save worst.csv",
        "-k 300 -n 2^32 --tune b2=300",
    )
    sub.add_argument(
        "--search", type=_count, default=2**22, help="keys to look through (default: 2^22)"
    )
    sub.add_argument(
        "--effort", type=float, default=1.0, help="multiplies the keys tried together (default: 1)"
    )
    sub.add_argument(
        "--tune", action="append", default=[], metavar="NAME=N", help="override a size"
    )
    sub.add_argument("--save", metavar="FILE", help="write the worst signal as CSV")
    sub.add_argument("--format", choices=("table", "json"), default="table")
    _running(sub)
    _sizing(sub, "-k")

    command(doctor.run, "doctor", "report backends and versions, and check any GPU", "")
    return parser
