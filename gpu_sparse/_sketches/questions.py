"""What a sketch measured: the command's columns, filters and prefix. Saved files record it."""

import hashlib
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

_LONGEST_TEXT = 200
_MOST_TEXTS = 12  # of one kind, in one question
MOST_KEPT = 3  # questions; two already show a mixture, and the header's size is bounded


class Question(NamedTuple):
    """The flags that decide what a key's total means."""

    key: tuple[str, ...] = ()
    weight: tuple[str, ...] = ()
    where: tuple[str, ...] = ()
    prefix: tuple[str, ...] = ()

    @classmethod
    def of(cls, **flags: Iterable[str]) -> Self:
        """A question of bounded size. A digest stands for what is cut."""
        return cls(**{name: _bounded(list(texts)) for name, texts in flags.items()})

    @classmethod
    def of_fields(cls, fields: dict[str, Any]) -> Self:
        """From a file's header. Raises if that is no question."""
        if not all(type(text) is str for texts in fields.values() for text in texts):
            raise ValueError("a question is not text")
        return cls(**{name: tuple(texts) for name, texts in fields.items()})

    def as_fields(self) -> dict[str, list[str]]:
        """What a header or JSON holds."""
        return {name: list(texts) for name, texts in self._asdict().items()}

    def __str__(self) -> str:
        flags = (f"--{name} {text!r}" for name, texts in self._asdict().items() for text in texts)
        return " ".join(flags) or "whole lines"


def _bounded(texts: list[str]) -> tuple[str, ...]:
    if len(texts) > _MOST_TEXTS:
        texts = [*texts[: _MOST_TEXTS - 1], " ".join(texts[_MOST_TEXTS - 1 :])]
    return tuple(map(_shortened, texts))


def _shortened(text: str) -> str:
    escaped = text.encode("unicode_escape")
    if len(escaped) <= _LONGEST_TEXT:
        return text
    return f"{escaped[:100].decode()}... ({hashlib.sha256(escaped).hexdigest()[:12]})"


def joined(*groups: Iterable[Question]) -> tuple[Question, ...]:
    """The questions of a sum of sketches."""
    return tuple(sorted({question for group in groups for question in group})[:MOST_KEPT])


def warn_if_mixed(questions: tuple[Question, ...], stacklevel: int = 3) -> None:
    """Say so if totals of different things have been added or subtracted."""
    if len(questions) > 1:
        listed = "; and ".join(map(str, questions))
        warnings.warn(
            f"this mixes sketches of different questions: {listed}", stacklevel=stacklevel
        )
