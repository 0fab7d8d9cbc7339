"""The value of a --where, and the one case that needs no Arrow: whole numbers in text."""

import contextlib
import dataclasses
import decimal
import ipaddress
import math
import operator
import re
import unicodedata
from typing import Any

import numpy as np

from ..._base.checks import show
from ..._base.messages import message_of, option
from ..._base.types import Host
from ..._columns.keys.addresses import AddressCodec
from ..errors import OptionError
from ..spec import Filter, Spec
from . import time_forms, times

OPERATORS: dict[str, tuple[Any, str]] = {
    "=": (operator.eq, "equal"),
    "!=": (operator.ne, "not_equal"),
    "<": (operator.lt, "less"),
    "<=": (operator.le, "less_equal"),
    ">": (operator.gt, "greater"),
    ">=": (operator.ge, "greater_equal"),
}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ \u00a0\u202f\u2009'’]\d{3})+(\.\d*)?", re.ASCII)


def _number_in(text: str) -> tuple[decimal.Decimal | None, str | None]:
    """The number that a value is, as a weight may be written; and its currency sign."""
    signs = [character for character in text if unicodedata.category(character) == "Sc"]
    currency = signs[0] if len(signs) == 1 else None
    text = (text.replace(currency, "").strip() if currency else text).replace("−", "-")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    if _GROUPED.fullmatch(text):
        text = re.sub(r"[^-+.\d]", "", text)
    return (decimal.Decimal(text), currency) if _NUMBER.fullmatch(text) else (None, None)


def _addresses_in(text: str) -> tuple[int, int] | None:
    """The first and last address of an address or a network, with IPv4 mapped into IPv6."""
    with contextlib.suppress(ValueError):
        network = ipaddress.ip_network(text, strict=False)
        base = AddressCodec.integer_base if network.version == 4 else 0
        return base + int(network.network_address), base + int(network.broadcast_address)
    return None


class Comparison:
    """A column and one value, which is a number, a time, addresses or else text."""

    def __init__(self, given: Filter, spec: Spec) -> None:
        self.given = given
        self.is_ordered = given.operator[0] in "<>"
        self.number: decimal.Decimal | None = None
        self.currency: str | None = None
        self.time: int | None = None
        self.addresses: tuple[int, int] | None = None
        if given.operator == "~":
            return
        if not given.quoted:
            self.number, self.currency = _number_in(given.value)
        if not given.quoted and self.number is None:
            self.addresses = _addresses_in(given.value)
        if self.is_text:
            self._read_time(spec)
        could_be_text = given.quoted or not re.match(r"[-+]?\d|$", given.value)
        if self.is_text and self.is_ordered and not could_be_text:
            problem = f": {show(given.value)} is not a number, a time or an address"
            raise OptionError(option("where", str(given)) + problem)

    def _read_time(self, spec: Spec) -> None:
        value = self.given.value
        is_time = time_forms.read(value).form not in (time_forms.UNREAD, time_forms.NUMBER)
        if is_time or re.match(r"\d{4}-\d\d-\d\d|\d\d/\w{3}/\d{4}:", value):
            try:
                self.time = times.instant(value, dataclasses.replace(spec, time_format=None))
            except ValueError as error:
                if self.is_ordered and not self.given.quoted:
                    named = option("where", self.given.column)
                    raise OptionError(named + ": " + message_of(error)) from None

    @property
    def is_text(self) -> bool:
        """Whether the value is nothing but text."""
        return self.number is None and self.time is None and self.addresses is None

    def passing(self, numbers: Host) -> Host:
        """Which numbers pass. Integers are compared exactly."""
        assert self.number is not None
        compare, value = OPERATORS[self.given.operator][0], self.number
        if numbers.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return np.asarray(compare(numbers, float(value)))
        numbers = numbers.astype(np.int8) if numbers.dtype.kind == "b" else numbers
        if value == (below := math.floor(value)):
            return np.asarray(compare(numbers, below))
        return np.asarray(np.where(numbers > below, compare(1, 0), compare(0, 1)))
