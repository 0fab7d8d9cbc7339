"""The command's flags, each described once. `parser.py` says which command has which."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from .._base.checks import amount, byte_count
from .._columns.keys import KEY_TYPES, KeyNames
from .._core.plan import DTYPES
from .._schemes import SCHEMES
from .._tabular import query
from .._tabular.formats import FORMATS
from .._tabular.history.tiers import keep_of
from .._tabular.spec import CHOICES

_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}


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


def _seconds_or_zero(text: str) -> object:
    return 0 if text in ("0", "0s") else _seconds(text)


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


class Flag:
    """The arguments of one `add_argument`."""

    def __init__(self, names: str, help: str, **settings: Any) -> None:
        self.names = names.split()
        self.settings = {"help": help, **settings}

    def but(self, help: str, **settings: object) -> "Flag":
        """The same flag, as another command means it."""
        others = {name: value for name, value in self.settings.items() if name != "help"}
        return Flag(" ".join(self.names), help, **others | settings)


def _switch(name: str, help: str) -> Flag:
    return Flag(name, help, action="store_true")


def _repeated(name: str, metavar: str, help: str, **settings: object) -> Flag:
    return Flag(name, help, action="append", metavar=metavar, **settings)


def _policy(name: str, help: str, default: str = "error") -> Flag:
    return Flag(name, help, choices=CHOICES[name[2:].replace("-", "_")], default=default)


KEY = _repeated("--key", "COL", "the column of the keys; repeat for several", default=[])
WEIGHT = _repeated(
    "--weight", "COL", "the column to add up; repeat for several (default: count rows)"
)
WHERE = _repeated(
    "--where",
    "TEST",
    "keep only rows that pass, as in 'status>=500'; the tests are = != < <= > >= in, and ~ for a "
    "regular expression; repeat for several",
)
BY = _repeated("--by", "COL", "a list for each value of this column; repeat for several")
PREFIX = Flag(
    "--prefix",
    f"total addresses by network: 24, or 24,48 with IPv6's length (else {query.IPV6_PREFIX})",
    type=_argument(query.prefix_lengths),
    metavar="BITS",
)
K = Flag("-k", "how many keys to list (default: 20)", type=_count, default=20)
FORMAT = Flag("--format", "(default: table)", choices=("table", "csv", "json"), default="table")
PLAIN_FORMAT = FORMAT.but("(default: table)", choices=("table", "json"))
PLOT = Flag("--plot", "also draw it, as .png, .svg or .pdf", metavar="FILE")
OUTPUT = Flag("-o --output", "the sketch to write", required=True, metavar="FILE")
NORMALIZE = _switch("--normalize", "first scale each data file's weights to add up to 1")

TIME = _repeated("--time", "COL", "the column of the times; or twice, for a date and a time of day")
PER = Flag("--per", "a list for each period: 30s, 15m, 1h, 1d, 1w or 1mo", metavar="LENGTH")
SINCE = Flag("--since", "the start of a range, as in 2026-02-03T10:00:00Z", metavar="TIME")
UNTIL = Flag("--until", "its end, which is not included", metavar="TIME")
LAST = Flag("--last", "a history's latest stretch of this length, as in 1h or 7d", metavar="LENGTH")
LAG = Flag("--lag", "compare the range with the same one this much earlier", metavar="LENGTH")
ZONE = Flag(
    "--zone",
    "for periods, and for times that name none, as in Europe/Oslo (default: a history's, or UTC)",
)
TIME_FORMS = (
    Flag("--time-format", "as for strptime (default: a form that logs have)", metavar="PATTERN"),
    Flag(
        "--time-unit",
        "of times that are numbers (default: by their size)",
        choices=CHOICES["time_unit"],
    ),
)
EVERY = Flag("--every", "show the answer so far this often", type=_seconds, metavar="TIME")
WINDOW = Flag(
    "--window",
    "count only rows this recent: by --time, or else by their arrival",
    type=_seconds,
    metavar="TIME",
)
LATE = Flag(
    "--late",
    "how long a period of a pipe waits for late rows (default: 1m)",
    type=_seconds_or_zero,
    metavar="TIME",
)
KEEP = Flag(
    "--keep",
    "the periods to hold and for how long, as in 1m=2d,1h=90d,1d (default: --per, for ever)",
    type=_argument(keep_of),
    metavar="LIST",
)
FOLLOW = _switch("--follow", "keep reading as the files grow and rotate, until stopped")

BAD_INPUT = (
    _policy("--bad-rows", "for a row that cannot be read: stop (default) or skip it"),
    _policy(
        "--odd-rows",
        "for a banner, a shifted row or one like the header: stop (default), skip or keep it",
    ),
    _policy(
        "--empty",
        "for a row with no key or no weight: stop (default), skip it, keep '' as a key, or take "
        "the weight as zero",
    ),
)
READING = (
    _switch("--ignore-case", "count text keys in lower case"),
    _switch("--keep-spaces", "do not trim white space around keys"),
    Flag("--input-format", "(default: by the file's contents and name)", choices=FORMATS),
    Flag("--encoding", "(default: UTF-8, or as a byte-order mark says)", type=_encoding),
    Flag(
        "--delimiter",
        "a character, tab, or whitespace for runs of blanks (default: what fits)",
        type=_argument(query.delimiter),
    ),
    Flag("--decimal", "the decimal mark: . or ,", choices=CHOICES["decimal"], metavar="MARK"),
    _switch("--no-header", "the columns are named 1, 2, ..."),
    Flag("--header-line", "(default: the row that names the columns)", type=_count, metavar="N"),
    Flag("--comment", "skip lines that begin with this", metavar="MARK"),
    _policy("--quotes", "whether quotes enclose cells", default="auto"),
)
DENSE = _switch("--dense", "a .npy file is a vector, whose positions are the keys")

MEMORY = Flag(
    "--memory",
    "for exact totals; past it, light keys go to a sketch, or with --by to disk (default: 256MB)",
    type=_argument(byte_count),
    default=query.MEMORY,
    metavar="SIZE",
)
LEDGER_MEMORY = MEMORY.but(
    "for a TopK's exact counts (default: room for 26 times --capacity keys)",
    dest="ledger_memory",
    default=None,
)
ONE_PASS = _switch("--one-pass", "past --memory, do not read the input again to count heavy keys")
TOP_K = _switch("--top-k", "write a TopK, which is exact while the keys fit and has certain bounds")
DEVICE = Flag("--device", "auto, cuda, cuda:N, cpu or numpy", default="auto")
THREADS = Flag("--threads", "CPU threads (default: all)", type=_count)
SCHEDULER = Flag("--scheduler", "read the files on this Dask cluster", metavar="ADDRESS")

CAPACITY = Flag("--capacity", "heavy keys to size it for (default: 1000)", type=_count)
SCHEME = Flag(
    "--scheme",
    "the kind of Sketch: lean for most jobs, scan, robust or proved (default: one for old files)",
    choices=SCHEMES,
    metavar="NAME",
)
EPS = Flag("--eps", "the error bound is 1 + eps (default: 0.5)", type=float)
_TYPES = f"{', '.join(KEY_TYPES)}; or one for each --key, as in ipv4,uint16"
KEYS = Flag("--keys", f"{_TYPES} (default: text, or index with -n)", type=_key_type, metavar="TYPE")
KEY_BYTES = Flag(
    "--key-bytes",
    "the average text key in a TopK (default: 32) or lean (48); in other schemes, the longest",
    type=_count,
)
N = Flag("-n", "index keys are below this (default: 2^64)", type=_count)
SEED = Flag("--seed", "chooses the matrix (default: 0)", type=_count)
DTYPE = Flag(
    "--dtype", "int64 takes whole weights and never rounds (default: float64)", choices=DTYPES
)
SIZING = KEYS, KEY_BYTES, N, SEED, DTYPE
#: For the commands that read no rows.
PLANNING = (
    Flag("--capacity -k", **CAPACITY.settings),
    EPS,
    KEYS.but(f"{_TYPES} (default: index)"),
    *SIZING[1:],
)
ATTACKS = (
    Flag("--search", "keys to look through (default: 2^22)", type=_count, default=2**22),
    Flag("--effort", "multiplies the keys tried together (default: 1)", type=float, default=1.0),
    Flag("--tune", "override a size", action="append", default=[], metavar="NAME=N"),
    Flag("--save", "write the worst signal as CSV", metavar="FILE"),
)
