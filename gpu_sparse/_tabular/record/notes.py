"""What `record` tells the user on the way."""

from collections.abc import Callable

from ..._base.messages import Text


class Notes:
    """Says each thing once, however often a file is looked at."""

    def __init__(self, say: Callable[[Text], object], follows: bool) -> None:
        self._say = say
        self._follows = follows
        self._said: set[str] = set()

    def tell(self, text: Text) -> None:
        """Say something about the input."""
        if str(text) not in self._said:
            self._said.add(str(text))
            self._say(text)

    def left_for_later(self, what: str) -> None:
        """Say that something unfinished was not recorded, unless this run will come back to it."""
        if not self._follows:
            self.tell(f"{what}, and waits for the next run")
