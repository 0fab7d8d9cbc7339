"""The errors of reading rows. Their messages may name options; see `_base/messages.py`."""

import contextlib
from collections.abc import Callable, Collection, Iterator

import numpy as np

from .._base.messages import Message, MessageError, Option, Text, as_flag, message_of
from .._base.types import Host
from .._columns.columns import BadValue

MIXED_ZONES = "some keys are times with a zone and some are without, so they cannot be matched"


def with_arguments(text: Text, names: Collection[str]) -> str:
    """A message with these options as Python's arguments, such as `bad_rows="skip"`."""

    def written(option: Option) -> str:
        if option.name not in names:
            return as_flag(option)
        return f"{option.name}=" if option.value is None else f'{option.name}="{option.value}"'

    return (Message() + text).render(written)


@contextlib.contextmanager
def in_python(names: Collection[str]) -> Iterator[None]:
    """Have a `ValueError` name these options as Python's arguments, and not as flags."""
    try:
        yield
    except ValueError as error:
        raise ValueError(with_arguments(message_of(error), names)) from None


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
