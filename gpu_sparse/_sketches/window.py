"""`Window`: the recent past of a stream."""

import collections
from typing import Any, Generic, TypeVar

from .._base.checks import byte_size, integer, show
from .._base.locks import new_lock
from .._base.memory import require_memory
from .._core.decode import Recovery
from .sketch import Sketch
from .top_k import TopK

Pane = TypeVar("Pane", Sketch, TopK)


class Window(Generic[Pane]):
    """The last `panes` panes of a stream, the current one included. Threads may share one.

    Each pane is a sketch of its own and nothing is ever subtracted, so a pane that has expired
    leaves nothing behind, not even rounding.

    Args:
        template: a `TopK` or `Sketch` whose arguments the panes take. Its contents are not used.
        panes: how many panes to keep.
    """

    def __init__(self, template: Pane, panes: int = 6) -> None:
        if not isinstance(template, Sketch | TopK):
            raise TypeError(f"template must be a gpu_sparse.Sketch or TopK, got {show(template)}")
        panes = integer("panes", panes, 1, 2**20)
        if isinstance(template, Sketch) and not template.device.startswith("cuda"):
            size = (panes + 1) * template.plan.nbytes
            require_memory(
                size, f"a window of {byte_size(size)}", "use fewer panes or a smaller sketch"
            )
        self._panes: collections.deque[Pane] = collections.deque([template.empty_like()], panes)
        self._lock = new_lock()

    def update(self, keys: Any, values: Any = 1, **options: Any) -> None:
        """`Sketch.update`, on the current pane."""
        with self._lock:
            self._panes[-1].update(keys, values, **options)

    def advance(self) -> None:
        """Begin a new pane. If there were already `panes` of them, the oldest expires."""
        with self._lock:
            self._panes[-1]._flush()  # which frees the memory of its backlog
            self._panes.append(self._panes[-1].empty_like())

    @property
    def sketch(self) -> Pane:
        """The sum of the panes, as a new `TopK` or `Sketch`."""
        with self._lock:
            total = self._panes[0].empty_like()
            for pane in self._panes:
                total += pane
        return total

    def recover(self, k: int | None = None) -> Recovery:
        """The k largest entries of the window, by default the plan's k."""
        return self.sketch.recover(k)

    def __getstate__(self) -> object:
        return self._panes

    def __setstate__(self, panes: "collections.deque[Pane]") -> None:
        self._panes, self._lock = panes, new_lock()

    def __repr__(self) -> str:
        return f"<Window of {self._panes.maxlen} panes, each a {repr(self._panes[-1])[1:]}"
