"""What a user asks for."""

import dataclasses
import re
from typing import Any, NamedTuple

from .._base.checks import show
from .._columns.keys import parts_of
from .periods import Periods
from .spec import WHITESPACE, Spec

CAPACITY = 1000
KEY_BYTES = 48  # room for any IPv6 address or UUID; size and time grow with it
MEMORY = 256 * 10**6
IPV6_PREFIX = 64


class Timing(NamedTuple):
    """The options of time as the user gave them. What they mean may depend on a history."""

    per: object = None
    since: object = None
    until: object = None
    last: object = None
    lag: object = None
    zone: str | None = None


@dataclasses.dataclass(frozen=True)
class Query:
    """The command's flags, apart from those about output."""

    spec: Spec
    sizing: dict[str, Any]  #: the arguments of `plan` that the user gave
    k: int = 20
    memory: int = MEMORY
    device: str = "auto"
    top_k: bool = False  #: whether to write a `TopK`, and not a `Sketch`
    ledger_memory: int | None = None  #: that `TopK`'s
    one_pass: bool = False
    normalize: bool = False
    scheduler: str | None = None
    #: Whether someone sees answers as they come. A pipe's periods then close as it goes on, Ctrl-C
    #: gives the answer so far, and a terminal gets a progress bar.
    interactive: bool = False
    timing: Timing = dataclasses.field(default_factory=Timing)
    periods: Periods | None = None  #: set from `timing`, like the range and the zone of `spec`
    every: float | None = None  #: like the next two, in seconds
    window: float | None = None
    late: float | None = None


def plan_arguments(sizing: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """The arguments of `plan`. They depend on the flags alone, never on the data."""
    chosen: dict[str, Any] = {"k": CAPACITY, "keys": "index"} | defaults | sizing
    strings = any(part.is_string for part in parts_of(chosen["keys"]))
    return ({"key_bytes": KEY_BYTES} if strings else {}) | chosen


def prefix_lengths(text: str) -> tuple[int, int]:
    """From 24, or 24,48."""
    found = re.fullmatch(r"/?([0-9]{1,2})(?:, ?/?([0-9]{1,3}))?", text)
    if not found or int(found[1]) > 32 or int(found[2] or 0) > 128:
        raise ValueError(
            f"expected up to 32 bits for IPv4, then perhaps up to 128 for IPv6, as in 24 or 24,48; "
            f"got {show(text)}"
        )
    return int(found[1]), int(found[2] or IPV6_PREFIX)


def delimiter(text: str) -> str:
    """One character, or a word for some."""
    text = {"tab": "\t", "\\t": "\t"}.get(text, text)
    if text != WHITESPACE and (len(text) != 1 or not text.isascii() or text in '"\r\n\0'):
        raise ValueError(f"expected one ASCII character, 'tab' or 'whitespace', got {show(text)}")
    return text
