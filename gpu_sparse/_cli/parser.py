"""The command's arguments and help."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

from .. import __version__
from .._keys import KEY_TYPES, KeyType
from .._plan import DTYPES
from .._readers import FORMATS, WHITESPACE
from .._schemes import SCHEMES
from .._support.display import printable
from . import commands, demo, doctor, listing

_EXIT_CODES = "exit codes: 0 done, 1 a failed audit or check, 2 bad arguments or input, 130 Ctrl-C"


class _Parser(argparse.ArgumentParser):
    """No abbreviations, which a flag added later could make ambiguous."""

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


def _in_units(units: dict[str, float], example: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        found = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]{1,9})?) ?([a-z]*)", text.lower())
        if not found or found[2] not in units or not float(found[1]):
            raise argparse.ArgumentTypeError(f"expected an amount such as {example}, got {text!r}")
        return float(found[1]) * units[found[2]]

    return parse


_seconds = _in_units({"": 1, "ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}, "5s or 10m")


def _bytes(text: str) -> int:
    units: dict[str, float] = {"": 1, "b": 1}
    for power, letter in enumerate("kmgt", 1):
        units |= {letter: 1000**power, f"{letter}b": 1000**power, f"{letter}ib": 1024**power}
    return min(int(_in_units(units, "256MB or 2GB")(text)), 2**44)


def _delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t"}.get(text, text)
    if text != WHITESPACE and (len(text) != 1 or not text.isascii() or text in '"\r\n\0'):
        raise argparse.ArgumentTypeError(
            f"expected one ASCII character, 'tab' or 'whitespace', got {text!r}"
        )
    return text


def _key_type(text: str) -> KeyType:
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
    add("--input-format", choices=FORMATS, help="(default: by the file's contents and name)")
    add("--encoding", type=_encoding, help="(default: UTF-8, or as a byte-order mark says)")
    add(
        "--delimiter",
        type=_delimiter,
        help="a character, tab, or whitespace for runs of blanks (default: what fits)",
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help="decimal mark: . or ,")
    add("--no-header", action="store_true", help="the columns are named 1, 2, ...")
    add("--header-line", type=_count, metavar="N", help="(default: the row that names the columns)")
    add("--comment", metavar="MARK", help="skip lines that begin with this")
    add(
        "--quotes",
        choices=("auto", "csv", "none"),
        default="auto",
        help="whether quotes enclose cells",
    )
    add("--ignore-case", action="store_true", help="count text keys in lower case")
    add(
        "--bad-rows",
        choices=("error", "skip"),
        default="error",
        help="for a row that cannot be read: stop (default) or skip it",
    )
    add("--keep-spaces", action="store_true", help="do not trim white space around keys")
    add(
        "--empty",
        choices=("error", "skip", "keep"),
        default="error",
        help="for a row with no key or no weight: stop (default), skip it, or keep '' as a key",
    )
    add("--dense", action="store_true", help="a .npy file is a vector: its positions are the keys")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="read the files on a Dask cluster, large ones in pieces",
    )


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
        help="longest text or bytes key; in lean, their average (default: 48)",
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
        type=_bytes,
        default=256 * 10**6,
        metavar="SIZE",
        help="for exact totals, beyond which a sketch takes over (default: 256MB)",
    )
    add(
        "--one-pass",
        action="store_true",
        help="never read the input again to count a sketch's keys",
    )
    add("--plot", metavar="FILE", help="also draw it, as .png, .svg or .pdf")


def _running(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="auto, cuda, cuda:N, cpu or numpy")
    parser.add_argument("--threads", type=_count, help="CPU threads (default: all)")


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command. Each sets `run`, which takes the parsed arguments."""
    parser = _Parser(
        prog="gpu-sparse",
        description="Find the heavy keys of signed streams and huge vectors with linear sketches.",
        epilog=f"example:\n  gpu-sparse top sales.csv --key item --weight units\n\n{_EXIT_CODES}",
    )
    parser.add_argument("--version", action="version", version=f"gpu-sparse {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Any, name: str, summary: str, *examples: str) -> argparse.ArgumentParser:
        shown = "".join(f"\n  gpu-sparse {name} {example}".rstrip() for example in examples)
        sub: argparse.ArgumentParser = subparsers.add_parser(
            name, help=summary, description=summary, epilog=f"examples:{shown}"
        )
        sub.set_defaults(run=run)
        return sub

    files = "data files or saved sketches; - is standard input"
    sub = command(
        demo.run, "demo", "find what changed between two generated periods of traffic", ""
    )
    _running(sub)

    sub = command(
        listing.top,
        "top",
        "list the keys with the largest total weight",
        "sales.csv.gz --key item --weight quantity -k 10",
        "flows.parquet --key src_ip --keys ip --weight bytes --format json",
        "week.gsk --plot week.png",
        "- --no-header --delimiter whitespace --key 1 --every 5s --window 10m",
    )
    sub.add_argument(
        "--every", type=_seconds, metavar="TIME", help="show the answer so far this often"
    )
    sub.add_argument(
        "--window", type=_seconds, metavar="TIME", help="count only rows that arrived this recently"
    )
    sub.add_argument("files", nargs="+", metavar="FILE", help=files)
    for group in (_running, _listing, _reading, _sizing):
        group(sub)

    sub = command(
        commands.sketch,
        "sketch",
        "measure files into a saved sketch",
        "monday.csv --key item --weight quantity --scheme lean -o monday.gsk",
    )
    sub.add_argument("files", nargs="+", metavar="FILE", help=files)
    sub.add_argument("-o", "--output", required=True, metavar="FILE", help="the sketch to write")
    for group in (_running, _reading, _sizing):
        group(sub)

    sub = command(
        commands.merge, "merge", "add saved sketches", "monday.gsk tuesday.gsk -o week.gsk"
    )
    sub.add_argument("files", nargs="+", metavar="SKETCH")
    sub.add_argument("-o", "--output", required=True, metavar="FILE", help="the sketch to write")
    _running(sub)

    sub = command(
        listing.diff,
        "diff",
        "list the largest changes: the second file minus the first",
        "monday.gsk tuesday.gsk",
        "old.csv new.csv --key word --weight count --normalize",
    )
    sub.add_argument("files", nargs=2, metavar="FILE", help=files)
    sub.add_argument("--normalize", action="store_true", help="first scale each data file to sum 1")
    for group in (_running, _listing, _reading, _sizing):
        group(sub)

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
