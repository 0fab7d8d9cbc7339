"""The errors of reading rows. Their messages may name options; see `_base/messages.py`."""

from collections.abc import Callable

import numpy as np

from .._base.messages import MessageError, Text, message_of
from .._base.types import Host
from .._columns.columns import BadValue

MIXED_ZONES = "some keys are times with a zone and some are without, so they cannot be matched"


class OptionError(MessageError, ValueError):
    """An option with a bad value, or one that does not go with the input."""


class InputError(MessageError, ValueError):
    """A fault in a user's file. The message says where and why."""

    @staticmethod
    def within(name: str, error: Exception) -> "InputError":
        """The same fault, with the name of its file or frame in front."""
        return InputError(f"{name}: " + message_of(error))


class EmptyFile(InputError):
    """A file with nothing in it, not even a header."""


class Ambiguous(BadValue):
    """A cell that shows a fault in how the whole file is read, so that skipping it is no cure."""


class BadRows(BadValue):
    """Cells with one fault, all found at once."""

    rows: Host

    @classmethod
    def among(cls, mask: Host, problem: Callable[[int], Text]) -> "BadRows":
        """An error for the rows in `mask`. Its message is about the first."""
        rows = np.flatnonzero(mask)
        error = cls(problem(int(rows[0])), int(rows[0]))
        error.rows = rows
        return error
