"""Messages that name options, which the command and Python each write in their own way."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple


class Option(NamedTuple):
    """An option that a message names, by its name in Python, and perhaps with a value."""

    name: str
    value: str | None = None


def as_flag(option: Option) -> str:
    """An option as the command takes it, such as `--bad-rows skip`."""
    flag = "--" + option.name.replace("_", "-")
    return flag if option.value is None else f"{flag} {option.value}"


@dataclasses.dataclass(frozen=True)
class Message:
    """Text with options in it. Join it to other text with `+`.

    The text is never searched or changed, so it may quote a user's data.
    """

    parts: tuple[str | Option, ...] = ()

    def __add__(self, other: "str | Message") -> "Message":
        return Message(self.parts + (other.parts if isinstance(other, Message) else (other,)))

    def __radd__(self, other: str) -> "Message":
        return Message((other, *self.parts))

    def render(self, write: Callable[[Option], str]) -> str:
        """The text, with each option as `write` gives it."""
        return "".join(write(part) if isinstance(part, Option) else part for part in self.parts)

    def __str__(self) -> str:
        return self.render(as_flag)

    def __format__(self, specification: str) -> str:
        raise TypeError("an f-string would lose a message's options; join it with +")


#: Text that may name options.
Text = str | Message


def option(name: str, value: str | None = None) -> Message:
    """A message that is one option."""
    return Message((Option(name, value),))


class MessageError(Exception):
    """An error whose message may name options. `str` writes them as the command's flags."""

    @property
    def message(self) -> Message:
        """What went wrong, with its options still apart from its text."""
        text: Text = self.args[0]
        return Message() + text

    def __str__(self) -> str:
        return str(self.message)


def message_of(error: BaseException) -> Message:
    """The message of any error."""
    return error.message if isinstance(error, MessageError) else Message((str(error),))
