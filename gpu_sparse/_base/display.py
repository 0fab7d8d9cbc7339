"""Keys and numbers as text that is safe to show, and progress bars."""

import contextlib
import decimal
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any


def printable(key: object) -> str:
    """A key as one line of text, with control and direction characters written as escapes."""
    text = repr(key) if isinstance(key, bytes) else str(key)
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def shortened(text: str, length: int) -> str:
    """Text of at most this length. It ends in an ellipsis if it was cut."""
    return text if len(text) <= length else text[: length - 1] + "…"


def quantity(value: float, digits: int = 6) -> str:
    """An integer in full, and any other number to `digits` significant digits."""
    if isinstance(value, int) or 10**digits <= abs(value) < 1e16 or (value == 0):
        return f"{round(value):,}"
    return f"{value:,.{digits}g}"


def outward(bound: float, up: bool) -> str:
    """A bound as `quantity` writes it, but rounded up or down so that it is still a bound."""
    if isinstance(bound, int) or 10**6 <= abs(bound) < 1e16:
        return f"{math.ceil(bound) if up else math.floor(bound):,}"
    context = decimal.Context(6, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    return quantity(float(context.create_decimal(repr(bound))))


def figures(values: Sequence[float], error: float) -> list[str]:
    """Values, and then their error. As printed, each is still within the error as printed."""
    if not error and all(type(value) is int for value in values):
        return [*map("{:,}".format, values), "±0"]
    shown, slip = [], decimal.Decimal(0)
    for value in values:
        for digits in range(6, 18):
            text = quantity(value, digits)
            off = abs(decimal.Decimal(text.replace(",", "")) - decimal.Decimal(repr(value)))
            if off <= error / 16:
                break
        shown.append(text)
        slip = max(slip, off)
    total, digits = decimal.Decimal(repr(error)) + slip, 3 + 3 * (error > 999)
    above = decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(total)
    return [*shown, "±" + quantity(float(above), digits)]


def text_table(rows: list[list[str]]) -> str:
    """Rows of text in columns: the first aligned left and the others right."""
    # One very long key must not push every row's numbers out of sight.
    widths = [
        max((len(c) for c in column if len(c) <= 80), default=0)
        for column in zip(*rows, strict=True)
    ]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


@contextlib.contextmanager
def progress_bar(shown: bool, **options: Any) -> Iterator[Callable[[int], object]]:
    """A function to call with each amount done. tqdm is imported only if the bar is shown."""
    if not shown:
        yield int
        return
    from tqdm import tqdm

    with tqdm(unit_scale=True, **options) as bar:
        yield bar.update
